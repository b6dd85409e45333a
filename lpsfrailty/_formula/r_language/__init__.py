"""R's meaning inside a call: its syntax, operators and functions, with Python's beside them."""
