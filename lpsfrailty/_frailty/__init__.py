"""The frailty models: how the hazards within a cluster depend on each other."""
