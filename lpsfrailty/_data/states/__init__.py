"""The data of competing risks and multi-state models: states, transitions and their rows."""
