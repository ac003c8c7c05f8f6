"""Tests of `bvi._model.compiler`."""
