"""The options of the projection methods."""

from dataclasses import dataclass

from bvi._utils.validation import validate_positive_number


@dataclass(frozen=True, kw_only=True)
class ProjectionOptions:
    """Options for ``method="extragradient"``, which ``"auto"`` then selects, or ``"projected"``.

    Parameters
    ----------
    step : float, optional
        A fixed step size t. The method then runs its textbook iteration, with no scaling, restart
        or reflected term. With P the projection, that is::

            projected:      x <- P(x - t F(x))
            extragradient:  x <- P(x - t F(P(x - t F(x))))

        ``Result.history`` has a record for each step, and the result is the last finite iterate.
        By default, the step sizes adapt to the problem.

    Raises
    ------
    ValueError
        If `step` is not a positive number.

    Examples
    --------
    >>> import bvi
    >>> problem = bvi.VI(bvi.Affine([[1.0]], [-8.0]), bounds=(0, None))
    >>> options = bvi.ProjectionOptions(step=0.5)
    >>> result = bvi.solve(problem, "projected", max_iter=3, options=options)
    >>> [record.residual for record in result.history]
    [4.0, 2.0, 1.0]
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            validate_positive_number(self.step, "step")
