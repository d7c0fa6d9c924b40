"""Residuals, local influence and case deletion."""
