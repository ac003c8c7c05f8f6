"""Tests of `bvi._problems.risk`."""
