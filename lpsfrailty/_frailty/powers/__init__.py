"""One frailty for each subject, which multiplies one hazard and, raised to a power, another."""
