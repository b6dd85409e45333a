"""A fitted model, its uncertainty, and the interfaces that frailties and models fill in."""
