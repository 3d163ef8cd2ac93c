"""Seeded rows in the shapes of vendors' exports, as wide, nested and varied as public ones."""
