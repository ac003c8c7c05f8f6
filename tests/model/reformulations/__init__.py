"""Tests of `bvi._model.reformulations`."""
