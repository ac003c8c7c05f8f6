"""Tests of `bvi._native`."""
