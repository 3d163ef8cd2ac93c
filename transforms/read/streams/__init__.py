"""From a stored file's bytes to its content: compression, archives and encodings."""
