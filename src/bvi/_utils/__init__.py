"""Argument validation, array helpers, file I/O, resource limits and process groups."""
