"""Deciding which of a run's events are new."""
