"""Tests of `bvi._expression`."""
