"""Laplacian-P-splines: basis, likelihood, mode and smoothing."""
