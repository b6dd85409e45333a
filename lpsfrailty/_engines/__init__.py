"""The fitting engines, which know only NumPy and SciPy arrays."""
