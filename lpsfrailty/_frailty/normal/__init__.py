"""Normal random effects: nested and crossed groups, random slopes and related subjects."""
