"""Tests of `bvi._analysis`."""
