"""The models, the questions and the comparison behind ``same_answers``."""
