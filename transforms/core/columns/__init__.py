"""Columns of JSON values, and applying a rule to one. `column.py` has the idea."""
