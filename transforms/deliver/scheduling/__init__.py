"""What to send and when. Nothing here does I/O."""
