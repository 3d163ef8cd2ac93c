"""Mappings for vendors' exports."""
