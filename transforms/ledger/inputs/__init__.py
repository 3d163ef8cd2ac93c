"""What the ledger knows of inputs: which are finished, and under which rules they were sent."""
