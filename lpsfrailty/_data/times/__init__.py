"""What the recorded times show before any model is fitted: their resolution, ties and range."""
