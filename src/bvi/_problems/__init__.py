"""The problem classes, their conversion to the standard form, and the termination criteria."""
