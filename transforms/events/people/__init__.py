"""Whose events go, and what in them is personal."""
