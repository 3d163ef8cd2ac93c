"""Files as input: listing them, and reading ranges of them."""
