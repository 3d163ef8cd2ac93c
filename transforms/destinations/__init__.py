"""One module for each service that events go to, listed in `table`."""
