"""Tests of `bvi.examples`."""
