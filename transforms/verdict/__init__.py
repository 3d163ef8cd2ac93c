"""Between the two phases: whether a run may send, and in which order."""
