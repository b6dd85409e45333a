"""The kinds of model: each says which hazards it has, which frailty model, and what it refuses."""
