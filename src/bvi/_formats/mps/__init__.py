"""The reader of linear and quadratic programs in MPS format."""

from bvi._formats.mps.parser import LP_FORMAT_MESSAGE
from bvi._formats.mps.reader import read_mps

__all__ = ["LP_FORMAT_MESSAGE", "read_mps"]
