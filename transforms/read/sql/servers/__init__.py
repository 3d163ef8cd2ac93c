"""What each kind of database needs beyond SQLAlchemy."""
