"""The one model: its likelihood, Newton's method, the choice of smoothness, and profiles."""
