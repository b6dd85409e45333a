"""Recurrent events and death, joined by one frailty."""
