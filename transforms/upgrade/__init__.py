"""How the first release read rows, so that what it sent is not sent again.

Its receipts say nothing about their events, so the only way to know them is to read the rows as it
did. This folder wraps the engine for that, and nothing in the engine knows of it.
"""
