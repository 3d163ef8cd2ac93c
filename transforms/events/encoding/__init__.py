"""Valid events to bytes on the wire."""
