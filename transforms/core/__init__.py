"""Plain values and stored formats. Nothing here imports Beam."""
