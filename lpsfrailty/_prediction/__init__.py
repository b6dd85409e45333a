"""Curves and other predictions from a fit, each written once for every model."""
