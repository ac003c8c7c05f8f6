"""Large equilibrium problems under uncertainty, by interior-point and Benders methods.

State a problem as a `Model`, `TwoStageProblem`, `StochasticGame` or `VI`, or read one from a file,
and pass it to `solve`.
"""

# The imports are lazy, so that NumPy, SciPy and the kernels load only when a name is first used.
from bvi._version import __version__
lazy from bvi._analysis.best_response import BestResponse, best_responses
lazy from bvi._analysis.multistart import equilibria
lazy from bvi._config import show_config
lazy from bvi._formats.mps import read_mps
lazy from bvi._formats.nl import read_nl
lazy from bvi._formats.saved import load, save
lazy from bvi._formats.smps import read_smps
lazy from bvi._labels.axis import Axis
lazy from bvi._methods.benders.options import BendersOptions
lazy from bvi._methods.box_qp import BoxQP, QPResult
lazy from bvi._methods.dantzig_wolfe.options import DantzigWolfeOptions
lazy from bvi._methods.decomposition.approximations import Approximation, Centre
lazy from bvi._methods.projection.options import ProjectionOptions
lazy from bvi._model.declarations import Player
lazy from bvi._model.expression.expression import Expression
lazy from bvi._model.expression.grouping import GroupBy
lazy from bvi._model.model import Model
lazy from bvi._model.sensitivity import Sensitivity
lazy from bvi._problems.constraints.sets import Ball, Simplex
lazy from bvi._problems.games.costs import QuadraticCosts, SmoothCosts
lazy from bvi._problems.games.game import StochasticGame
lazy from bvi._problems.matrix_input import MatrixStack
lazy from bvi._problems.operators.compiled import get_include
lazy from bvi._problems.operators.definitions import (
    Affine,
    Operator,
    PiecewiseLinear,
    Resolvent,
    ScenarioOperator,
)
lazy from bvi._problems.player_result import PlayerResult, PlayerResults
lazy from bvi._problems.problem import Problem
lazy from bvi._problems.risk.avar import AVaR, SmoothedAVaR
lazy from bvi._problems.risk.measures import Expectation, RiskMeasure
lazy from bvi._problems.tree import Tree
lazy from bvi._problems.two_stage import TwoStageProblem
lazy from bvi._problems.vi import VI
lazy from bvi._solve.checkpoint import Checkpoint
lazy from bvi._solve.result import Result
lazy from bvi._solve.solve import solve
lazy from bvi._status import Certificate, Iteration, Status

__all__ = [
    "VI",
    "AVaR",
    "Affine",
    "Approximation",
    "Axis",
    "Ball",
    "BendersOptions",
    "BestResponse",
    "BoxQP",
    "Centre",
    "Certificate",
    "Checkpoint",
    "DantzigWolfeOptions",
    "Expectation",
    "Expression",
    "GroupBy",
    "Iteration",
    "MatrixStack",
    "Model",
    "Operator",
    "PiecewiseLinear",
    "Player",
    "PlayerResult",
    "PlayerResults",
    "Problem",
    "ProjectionOptions",
    "QPResult",
    "QuadraticCosts",
    "Resolvent",
    "Result",
    "RiskMeasure",
    "ScenarioOperator",
    "Sensitivity",
    "Simplex",
    "SmoothCosts",
    "SmoothedAVaR",
    "Status",
    "StochasticGame",
    "Tree",
    "TwoStageProblem",
    "__version__",
    "best_responses",
    "equilibria",
    "get_include",
    "load",
    "read_mps",
    "read_nl",
    "read_smps",
    "save",
    "show_config",
    "solve",
]
