"""The reader of stochastic linear and quadratic programs in SMPS format.

An SMPS problem has three files. The core file is an MPS file, the time file assigns its rows and
columns to periods, and the stoch file defines the random coefficients. Periods are called stages in
the code, where they count from 0. Messages count them from 1.
"""

from bvi._formats.smps.reader import read_smps

__all__ = ["read_smps"]
