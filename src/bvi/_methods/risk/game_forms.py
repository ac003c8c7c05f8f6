"""Queries on the standard form of a game."""

from bvi._problems.standard_form import StandardForm


def get_max_tau(form: StandardForm) -> float | None:
    """Return the largest smoothing width of an AVaR in `form`, or None if it has no AVaR."""
    measures = form.risk.risk_averse_measures.values() if form.risk else ()
    return max((measure.tau or 0.0 for measure in measures), default=None)
