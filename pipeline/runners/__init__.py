"""Launching a job: locally, on a cluster or as a template."""
