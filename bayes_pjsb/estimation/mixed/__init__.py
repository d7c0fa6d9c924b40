"""Integrating group effects out of the likelihood."""
