"""Drafting a mapping from a sample of rows."""
