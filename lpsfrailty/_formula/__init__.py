"""The formula language: text in, one tree and its terms out. It knows no data."""
