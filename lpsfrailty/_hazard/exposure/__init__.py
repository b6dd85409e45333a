"""Cumulative hazards summed within clusters, with their derivatives."""
