"""Tests of `bvi._utils`."""
