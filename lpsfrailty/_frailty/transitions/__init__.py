"""A frailty for each transition of a multi-state model: independent, correlated or shared."""
