"""What a mapping gave, to events that the destination accepts."""
