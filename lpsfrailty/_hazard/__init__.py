"""One hazard: its baseline, its terms, their penalties, and its cumulative hazards."""
