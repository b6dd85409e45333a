"""What is particular to the curves of a joint model of recurrences and death."""
