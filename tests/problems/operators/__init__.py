"""Tests of `bvi._problems.operators`."""
