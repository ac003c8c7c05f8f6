"""Tests of `bvi._linalg`."""
