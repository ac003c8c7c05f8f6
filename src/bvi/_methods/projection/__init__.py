"""``method="projected"`` and ``"extragradient"``: projection methods on the primal-dual form."""

from bvi._methods.projection.driver import solve_blocks_by_projection, solve_by_projection

__all__ = ["solve_blocks_by_projection", "solve_by_projection"]
