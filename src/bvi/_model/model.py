"""`Model`: the public interface of the modeling layer."""

import copy
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bvi._analysis.deviation import Deviation, DeviationSettings
from bvi._labels.axis import Axis
from bvi._model.compiler.cache import ProblemCache
from bvi._model.data_methods import DataMixin
from bvi._model.declarations import Player
from bvi._model.deviation import iter_model_deviations
from bvi._model.fixed_variables import parse_fixed_values
from bvi._model.market_methods import MarketMixin
from bvi._model.model_data import ModelData, PlayerGroup
from bvi._model.parameters import (
    parse_probabilities,
)
from bvi._model.risk_measures import RiskLike, parse_risk_measures
from bvi._model.study_methods import StudyMixin
from bvi._model.summary import format_declarations
from bvi._model.validation import parse_shape
from bvi._problems.problem import Problem
from bvi._problems.risk.measures import Measure
from bvi._problems.solution_values import SolutionValues
from bvi._problems.tree import Tree
from bvi._solve.checkpoint import Checkpoint
from bvi._solve.method_selection import MethodOptions
from bvi._solve.result import Result
from bvi._solve.solve import Callback, solve
from bvi._solve.warm_start import StartLike
from bvi._utils.mpi_process_group import create_process_group
from bvi._utils.process_group import Communicator
from bvi._utils.text_files import PathLike

# The default `start` of `Model.solve`. It differs from None, which requests a cold start.
LAST_SOLUTION = sentinel("LAST_SOLUTION")


class Model(DataMixin, MarketMixin, StudyMixin, Problem):
    """An equilibrium problem, written as players with costs and constraints.

    Write the model for one scenario, or for one path through a tree. bvi derives each player's
    optimality conditions, and repeats them for all scenarios. Variables and parameters are
    of the type `Expression`.

    Parameters
    ----------
    probabilities : (W,) array_like or pandas.Series, optional
        The probability of each scenario. The default is uniform, over as many scenarios as the
        parameters have.
    tree : Tree, optional
        The scenario tree of a model with any number of stages. It replaces `probabilities`.

    Examples
    --------
    Two firms compete in quantities, under two equally likely levels of demand.

    >>> import bvi
    >>> model = bvi.Model()
    >>> intercept = model.parameter("intercept", [70.0, 100.0])
    >>> firms = model.players(model.index("firm", ["north", "south"]))
    >>> sales = firms.variable("sales", lower=0)
    >>> price = model.expression("price", intercept - sales.sum("firm"))
    >>> firms.maximize(second=(price - 10) * sales)
    >>> model.solve()["price"].round(3)
    array([30., 40.])
    """

    def __init__(self, probabilities: ArrayLike | None = None, *, tree: Tree | None = None) -> None:
        if tree is not None and not isinstance(tree, Tree):
            raise ValueError(f"tree must be a bvi.Tree, got {type(tree).__name__}")
        if tree is not None and probabilities is not None:
            raise ValueError(
                "probabilities must be None when tree is set; "
                "pass them to Tree(parents, probabilities)"
            )
        self._model_data = ModelData(tree=tree)
        if tree is not None and tree.stages == 2:
            probabilities = tree.levels[1].probabilities
        self._probabilities = None if probabilities is None else parse_probabilities(probabilities)
        self._cache = ProblemCache(self._model_data, self._probabilities)

    def player(self, name: str, risk: Measure | None = None) -> Player:
        """Add a player.

        Parameters
        ----------
        name : str
            The player's name, which prefixes its variables and constraints in the result.
        risk : AVaR, RiskMeasure or Expectation, optional
            The player's risk measure. The default is `Expectation`, which is risk-neutral. The
            parameters of an `AVaR` may be expressions of constants.

        Returns
        -------
        Player
            The object on which to declare the player's variables, constraints and objective.
        """
        player = self._add_player_group(self._model_data.validate_new_name(name), risk, None)
        self._model_data.register_name(name)
        return player

    def players(self, axis: Axis | str, risk: RiskLike = None) -> Player:
        """Add one player for each label of an axis.

        Their variables, constraints and objective are written once and have that axis. Each entry
        belongs to the player of its label. Names in the result begin with the name of the axis, as
        in ``result["firm.sales"]``.

        Parameters
        ----------
        axis : Axis or str
            An axis from `index`, or its name.
        risk : risk measure, mapping or pandas.Series, optional
            One measure for all players, or a measure for each label. The default is `Expectation`.
            The parameters of an `AVaR` may be expressions of constants, which may have this axis.

        Returns
        -------
        Player
            One object that represents all these players.
        """
        _, axes = parse_shape(self._model_data, axis, "the players")
        if len(axes) != 1:
            raise ValueError(f"axis must be one index of this model, got {axis!r}")
        (axis,) = axes
        if any(group.axis == axis for group in self._model_data.player_groups):
            raise ValueError(f"the index {axis.name!r} already has players")
        self._model_data.revision += 1
        return self._add_player_group(axis.name, risk, axis)

    def solve(
        self,
        method: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
        start: StartLike | LAST_SOLUTION | None = LAST_SOLUTION,
        callback: Callback | None = None,
        verbose: bool = False,
        options: MethodOptions | None = None,
        comm: Communicator | None = None,
        *,
        checkpoint: Checkpoint | PathLike | None = None,
        fix: Mapping[str, ArrayLike] | None = None,
    ) -> Result:
        """Solve the model with `bvi.solve`, starting from its last solution where possible.

        Parameters
        ----------
        method, tol, max_iter, time_limit, threads
            As for `bvi.solve`.
        start : Result, dict of values by name, or None, optional
            The default is the last solution that this method found, if only data or risk measures
            have changed since. None forces a cold start.
        callback, verbose, options, comm, checkpoint
            As for `bvi.solve`.
        fix : mapping, optional
            Values by name, at which variables or prices are fixed for this solve, as in an
            out-of-sample run. Names and shapes are those of ``result[name]``. Labeled data is
            aligned by label, and other data is broadcast.

        Returns
        -------
        Result
            ``result[name]`` has the values of a variable or expression, or a constraint's price.

        Raises
        ------
        ValueError
            If a player has no objective, a variable has no condition, or the data is inconsistent;
            or if a value of `fix` is outside the bounds of its variable.
        """
        with create_process_group(comm).propagate_exceptions():
            if fixed_values := parse_fixed_values(self._model_data, fix):
                problem = self._cache.build_problem(fixed_values=fixed_values)
            else:
                problem = self._cache.get_or_build_problem()
        if start is LAST_SOLUTION:
            start = self._cache.last_solution
            if start is not None and len(np.atleast_2d(start.x)) != problem.form.scenario_count:
                start = None
        result = solve(
            problem,
            method,
            tol,
            max_iter,
            time_limit,
            threads,
            start,
            callback,
            verbose,
            options,
            comm,
            checkpoint=checkpoint,
        )
        if result.success and not fixed_values:
            self._cache.last_solution = result
        return result

    def iter_deviations(
        self, solution: SolutionValues, settings: DeviationSettings
    ) -> Iterator[Deviation]:
        """Yield each player's problem at `solution`, to be solved with `settings`.

        :meta private:
        """
        problem = self._cache.get_or_build_problem()
        return iter_model_deviations(
            self._model_data, self._probabilities, problem, solution, settings
        )

    def prepare_problem(self, start: object) -> Problem:
        """Return the compiled problem, which does not depend on `start`.

        :meta private:
        """
        return self._cache.get_or_build_problem()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._cache = ProblemCache(self._model_data, self._probabilities)

    def __copy__(self) -> Model:
        # A shallow copy would share the data, and keep its own outdated problem after `set`.
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        model_data = self._model_data
        variable_count = sum(variable.kind != "auxiliary" for variable in model_data.variables)
        return (
            f"<Model: {len(model_data.risk_measures)} players, {variable_count} variables, "
            f"{len(model_data.constraints)} constraints>"
        )

    def __str__(self) -> str:
        return "\n".join([repr(self), *format_declarations(self._model_data)])

    def _add_player_group(self, name: str, risk: RiskLike, axis: Axis | None) -> Player:
        model_data = self._model_data
        measures = parse_risk_measures(model_data, risk, name, axis)
        group = PlayerGroup(name, measures, len(model_data.risk_measures), axis)
        model_data.player_groups.append(group)
        return Player(model_data, group)
