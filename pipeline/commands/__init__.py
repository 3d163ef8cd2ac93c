"""One module for each command, listed in `table`."""
