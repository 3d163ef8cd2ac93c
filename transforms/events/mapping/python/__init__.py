"""Mappings that are written in Python: a file, or a function that a program passes."""
