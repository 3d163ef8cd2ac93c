"""`ampfill demo`, and the example that it sends."""
