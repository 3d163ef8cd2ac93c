"""Reading one value: a time, an id or a number."""
