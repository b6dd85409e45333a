"""Summaries and plots of finished tables."""
