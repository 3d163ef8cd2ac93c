"""Delta and Iceberg tables as input.

Their libraries say which data files are live. ampfill's own readers then read those, so a table
gives the same values as a Parquet export of it, at the same speed.
"""
