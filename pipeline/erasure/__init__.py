"""Reading lists of people who asked to be erased, and erasing them from an output folder."""
