"""The curves and the paths of a frailty that changes with time."""
