"""Tests of `bvi._labels`."""
