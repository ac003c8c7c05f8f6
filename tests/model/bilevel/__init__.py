"""Tests of `bvi._model.bilevel`."""
