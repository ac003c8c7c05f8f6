"""Tests of `bvi._ipm`."""
