"""Tests of `bvi._model.expression`."""
