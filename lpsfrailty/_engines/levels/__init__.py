"""Normal effects at further levels, integrated out of the likelihood."""
