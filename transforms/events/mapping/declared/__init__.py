"""YAML mappings: their grammar, and the functions that it compiles to."""
