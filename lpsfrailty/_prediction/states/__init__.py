"""The chance of being in each state of a multi-state model, and what follows from it."""
