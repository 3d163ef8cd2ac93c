"""Options, and how they become a run's settings."""
