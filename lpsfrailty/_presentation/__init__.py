"""Decide what each summary, manuscript table and figure shows, and gather it from the fits."""
