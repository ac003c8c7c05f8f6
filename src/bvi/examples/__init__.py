"""Two example models: investment in an electricity market, and traffic on a road network."""

from bvi.examples._market import Market
from bvi.examples._series import Series, synthetic_series
from bvi.examples._series_file import read_series
from bvi.examples._tntp import read_tntp
from bvi.examples._traffic import Traffic

__all__ = ["Market", "Series", "Traffic", "read_series", "read_tntp", "synthetic_series"]
