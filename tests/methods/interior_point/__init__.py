"""Tests of `bvi._methods.interior_point`."""
