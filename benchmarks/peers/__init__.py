"""What engineers use instead of ampfill."""

KEY = "benchmark-key"
