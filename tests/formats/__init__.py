"""Tests of `bvi._formats`."""
