"""Tables and queries as input."""
