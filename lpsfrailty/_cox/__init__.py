"""The solver of the Cox model with a gamma frailty."""
