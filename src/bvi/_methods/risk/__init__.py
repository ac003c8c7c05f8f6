"""Outer iterations that replace the risk measures of a game by simpler ones."""
