"""Intervals, tests and residuals."""
