"""The segment preset."""
