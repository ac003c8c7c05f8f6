"""Labeled axes, names for the entries of a solution, and alignment of labeled data."""
