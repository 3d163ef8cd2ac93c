"""Writing receipts, and finding them again."""
