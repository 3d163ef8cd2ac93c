"""CSV, TSV and the warehouses' text unloads."""
