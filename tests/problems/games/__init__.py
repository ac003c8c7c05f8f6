"""Tests of `bvi._problems.games`."""
