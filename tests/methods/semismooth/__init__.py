"""Tests of `bvi._methods.semismooth`."""
