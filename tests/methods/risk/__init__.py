"""Tests of `bvi._methods.risk`."""
