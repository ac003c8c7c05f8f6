"""Serialization of problems and results to the archives of `bvi._utils.archive`.

Every key of the file format is a string literal, so renaming an attribute cannot change the format.
Changing a key requires a new `FORMAT_VERSION`, and a sample of it in tests/files.
"""

from bvi._formats.saved.save_load import load, save

__all__ = ["load", "save"]
