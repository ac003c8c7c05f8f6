"""Tests of `bvi._methods.dantzig_wolfe`."""
