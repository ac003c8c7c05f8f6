"""The reader of AMPL's .nl model files, and the writer of the corresponding .sol files."""

from bvi._formats.nl.reader import read_nl

__all__ = ["read_nl"]
