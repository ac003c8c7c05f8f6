"""The modeling layer: equilibria written as players, costs and constraints.

`Model` and `Player` record declarations in a `ModelData`. The package `expression` builds their
expressions, `reformulations` removes expectations and nonsmooth terms, and `compiler` derives the
optimality conditions and builds a problem that `solve` accepts.
"""

from bvi._model.declarations import Player
from bvi._model.expression.expression import Expression
from bvi._model.model import Model
from bvi._model.sensitivity import Sensitivity

__all__ = ["Expression", "Model", "Player", "Sensitivity"]
