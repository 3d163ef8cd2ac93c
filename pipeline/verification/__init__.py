"""Matching a ledger's receipts with Amplitude's export."""
