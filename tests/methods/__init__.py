"""Tests of `bvi._methods`."""
