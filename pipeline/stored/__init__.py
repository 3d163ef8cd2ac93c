"""What earlier runs left in an output folder."""
