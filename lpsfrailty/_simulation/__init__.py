"""Simulated data with a known truth, for each kind of model."""
