"""Rows to unvalidated events: by name, YAML, Python or a preset."""
