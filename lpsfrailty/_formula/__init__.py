"""From a formula and a table to columns of numbers. formulaic expands and codes the terms."""
