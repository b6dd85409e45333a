"""Formulas: their terms, and the values and matrices that they give on a table."""
