"""One folder for each format, listed in `table`."""
