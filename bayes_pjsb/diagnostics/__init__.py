"""Residuals, local influence, case deletion and checks of a fit."""
