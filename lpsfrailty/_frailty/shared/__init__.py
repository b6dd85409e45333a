"""One frailty for each cluster, which multiplies its hazard; or no frailty."""
