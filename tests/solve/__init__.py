"""Tests of `bvi._solve`."""
