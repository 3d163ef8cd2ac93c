"""The elements of someone else's PCollection, as rows."""
