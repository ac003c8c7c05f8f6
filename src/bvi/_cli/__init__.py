"""The commands ``bvi solve``, ``bvi demo`` and ``bvi-ampl``.

The entry points import NumPy, SciPy and the solver lazily, because Pyomo runs ``bvi -v`` with a
short timeout.
"""

from bvi._cli.entry_point import main

__all__ = ["main"]
