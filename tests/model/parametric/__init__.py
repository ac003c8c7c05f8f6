"""Tests of `bvi._model.parametric`."""
