"""Tests of `bvi._cli`."""
