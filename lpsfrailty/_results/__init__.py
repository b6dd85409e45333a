"""Thin classes that hand each question to one function."""
