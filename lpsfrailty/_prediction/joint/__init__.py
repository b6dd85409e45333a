"""Predictions of the joint model of recurrences and death."""
