"""Tests of `bvi._reductions`."""
