"""What a summary says and a plot shows, gathered from a fit."""
