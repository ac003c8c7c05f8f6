"""The interface of a reduction, and the two reductions that only connect others."""

from abc import ABC, abstractmethod

from bvi._ipm.block_mcp import BlockMCP, BlockVector
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm


class Reduction[ReducedProblem, ReducedPoint](ABC):
    """A transformation of one standard form, with the inverse map on points.

    An instance stores the data that `invert` needs. Convergence is checked on the original `form`
    after `invert`, so an inexact reduction cannot produce a wrong solution.
    """

    # True if a point has the same natural residual before and after `invert`.
    preserves_residual = False

    def __init__(self, form: StandardForm) -> None:
        self.form = form

    @classmethod
    @abstractmethod
    def accepts(cls, form: StandardForm) -> bool:
        """Return whether this reduction applies to `form`."""

    @abstractmethod
    def apply(self) -> ReducedProblem:
        """Return the reduced problem."""

    @abstractmethod
    def invert(self, solution: ReducedPoint) -> Point:
        """Map a point of the reduced problem to a point of the original form."""


# A reduction whose result the interior-point solver takes as its input.
type SystemReduction = Reduction[BlockMCP, BlockVector]
# A reduction whose result is again a standard form, to which any method applies.
type FormReduction = Reduction[StandardForm, Point]


class BlockFormReduction(Reduction[BlockMCP, BlockVector]):
    """Arranges the unknowns as blocks (x_w, mu_w) linked by z, without changing the problem."""

    preserves_residual = True

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        return True

    def apply(self) -> BlockMCP:
        return self.form.build_system()

    def invert(self, solution: BlockVector) -> Point:
        return self.form.from_blocks(*solution)


class ReductionChain[ReducedProblem, ReducedPoint](Reduction[ReducedProblem, ReducedPoint]):
    """The composition of two reductions, where `second` was built on `first.apply()`."""

    def __init__(
        self, first: FormReduction, second: Reduction[ReducedProblem, ReducedPoint]
    ) -> None:
        super().__init__(first.form)
        self._first = first
        self._second = second

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        """Return True: the chain adds no condition to those of its two reductions."""
        return True

    def apply(self) -> ReducedProblem:
        return self._second.apply()

    def invert(self, solution: ReducedPoint) -> Point:
        return self._first.invert(self._second.invert(solution))
