"""Verifies that a stationary point is a local minimum for each player."""
