"""The rules with which `InteriorPointSolver` selects its steps. They are implemented in cpp/ipm."""

from bvi._native import core

StepRule = core.StepRule
LineSearch = core.LineSearch
FullNewtonStep = core.FullNewtonStep
DensityScaledStep = core.DensityScaledStep
PseudoTransientStep = core.PseudoTransientStep

# The scaled weight of the proximal term that keeps the Newton systems definite.
DEFAULT_REGULARIZATION = core.DEFAULT_REGULARIZATION
# This smaller weight suffices if variables are eliminated before their constraints, because the
# factors are then those of the normal equations.
NORMAL_EQUATIONS_REGULARIZATION = 1e-12
