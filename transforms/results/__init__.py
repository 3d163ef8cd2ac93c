"""What a run leaves in its folder: dead letters, the events of `check`, and the summary."""
