"""Tests of `bvi._model`."""
