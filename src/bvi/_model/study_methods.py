"""The methods of `Model` that study how its solution depends on its constants."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from numpy.typing import ArrayLike
lazy import xarray

from bvi._analysis.multistart import SolveSettings
from bvi._model.bilevel.leader import Decisions, RangeLike
from bvi._model.bilevel.search import LeaderSearch
from bvi._model.compiler.cache import ProblemCache
from bvi._model.fixed_variables import parse_fixed_values
from bvi._model.model_data import ModelData
from bvi._model.parameters import get_constant
from bvi._model.sensitivity import Sensitivity, compute_sensitivity
from bvi._model.sweep import run_sweep
from bvi._solve.result import Result


class StudyMixin:
    """Varies the constants of a `Model`, and leaves the model unchanged."""

    _model_data: ModelData
    _cache: ProblemCache

    def sweep(
        self,
        grid: Mapping[str, Iterable[Any]],
        outputs: str | Iterable[str] | None = None,
        *,
        fix: Mapping[str, ArrayLike] | None = None,
        **settings: Unpack[SolveSettings],
    ) -> xarray.Dataset:
        """Solve the model at each point of a grid of constants. This needs the extra ``xarray``.

        Each solve starts from a prediction by the last solutions. The model is unchanged
        afterwards.

        Parameters
        ----------
        grid : mapping
            For the name of each constant, a sequence of values, or a mapping from labels to
            values. For an array, the rows of a DataFrame or DataArray are labeled values too.
        outputs : str or list of str, optional
            The variables, prices and expressions to store. The default is all.
        fix : mapping, optional
            Values of variables that are fixed at every point, as for `solve`.
        **settings
            Arguments of `solve`, except ``checkpoint``. ``time_limit`` applies to the whole sweep,
            and ``start`` to its first point. With ``start=None``, every solve starts cold.

        Returns
        -------
        xarray.Dataset
            The `outputs`, laid out as in `Result.to_xarray` after a dimension for each constant,
            and the ``status`` of each point. Where that is not ``"solved"``, the outputs are NaN.
            The scenarios have the coordinate ``scenario_probability``.

        Raises
        ------
        ValueError
            Before any solve, if a name or value is invalid, or the model is invalid at all points.
        KeyboardInterrupt
            On Ctrl-C. Its attribute ``result`` is the dataset, in which the unfinished points
            have the status ``"stopped"``.

        Examples
        --------
        >>> import bvi
        >>> model = bvi.Model()
        >>> tax, firm = model.constant("tax", 0.0), model.player("firm")
        >>> sales = firm.variable("sales", stage=1, lower=0)
        >>> firm.maximize(first=(100 - sales - tax) * sales)
        >>> model.sweep({"tax": [0, 20, 40]})["firm.sales"].values.round(3)
        array([50., 40., 30.])
        """
        fixed_values = parse_fixed_values(self._model_data, fix)
        return run_sweep(self._model_data, self._cache, grid, outputs, fixed_values, settings)

    def optimize(
        self,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        decisions: Mapping[str, RangeLike],
        subject_to: Mapping[str, RangeLike] | None = None,
        starts: int | None = None,
        seed: int = 0,
        fix: Mapping[str, ArrayLike] | None = None,
        **settings: Unpack[SolveSettings],
    ) -> Result:
        """Choose constants to optimize a value of the equilibrium, as a leader or regulator does.

        The search starts from the current values of the constants, and finds a local optimum. The
        model is unchanged afterwards.

        Parameters
        ----------
        minimize, maximize : str
            One of them names the objective: an expression, variable, price or constant that is one
            number. Use `expectation` to average it over the scenarios.
        decisions : mapping
            The range ``(lower, upper)`` of each constant to choose. A limit is a number, an array
            like the constant, or None for no limit.
        subject_to : mapping, optional
            The range ``(lower, upper)`` of other named values. It applies to each entry, and to
            each scenario.
        starts : int, optional
            The number of starting decisions, of which all but the first are random. The default
            falls from 16 for a small model to 1 above 10,000 unknowns.
        seed : int, default 0
            The seed of the random starts.
        fix : mapping, optional
            Values of variables that are fixed at every decision, as for `solve`.
        **settings
            Arguments of `solve`, except ``comm`` and ``checkpoint``. ``time_limit`` applies to the
            whole search, and ``start`` to its first solve. ``verbose`` logs the search.

        Returns
        -------
        Result
            The equilibrium at the best decision, which is in `Result.constants`. The status is
            ``solved`` only if that decision is a local optimum that meets `subject_to`.

        Raises
        ------
        ValueError
            Before any solve, if a name or range is invalid, or a player has a `RiskMeasure`.
        KeyboardInterrupt
            On Ctrl-C. Its attribute ``result`` is the equilibrium at the best decision so far.

        Examples
        --------
        The tax that raises the most revenue from a monopolist:

        >>> import bvi
        >>> model = bvi.Model()
        >>> tax, firm = model.constant("tax", 0.0), model.player("firm")
        >>> sales = firm.variable("sales", stage=1, lower=0)
        >>> firm.maximize(first=(100 - sales - tax) * sales)
        >>> revenue = model.expression("revenue", tax * sales)
        >>> best = model.optimize(maximize="revenue", decisions={"tax": (0, 100)})
        >>> print(best.status, best.constants["tax"].round(2), best["revenue"].round(2))
        solved 50.0 1250.0
        """
        search = LeaderSearch(
            self._cache,
            Decisions(self._model_data, decisions),
            (minimize, maximize),
            subject_to,
            parse_fixed_values(self._model_data, fix),
            settings,
        )
        return search.run(starts, seed)

    def sensitivity(self, result: Result, name: str) -> Sensitivity:
        """Differentiate a solution with respect to a constant.

        At a kink, the derivatives are those for an increase; see `Sensitivity.one_sided`.

        Parameters
        ----------
        result : Result
            A solution of this model with its current data.
        name : str
            The name of a `constant`.

        Returns
        -------
        Sensitivity
            The derivatives of all variables, prices, named expressions and players' costs.

        Raises
        ------
        ValueError
            If `result` does not solve the model, `name` varies by scenario, or a player has a
            `RiskMeasure`.
        """
        constant = get_constant(self._model_data, name, "name")
        return compute_sensitivity(self._cache, constant, result)
