"""What can be asked of a stored result, and the Python API. Users import from `fedinla` itself."""
