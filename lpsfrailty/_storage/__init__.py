"""Saved fits: a versioned state of plain values, in a zip file."""
