"""Searching for a maximum: starts, Newton's method, and the smoothness of smooths."""
