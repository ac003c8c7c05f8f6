"""Tests of `bvi._methods.benders`."""
