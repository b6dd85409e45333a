"""What the recorded times say before any model is fitted."""
