"""Reading and checking the data: columns, responses, ties, subjects and clusters."""
