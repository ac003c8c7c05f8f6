"""The result of a solve."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
lazy import pandas as pd
lazy import xarray as xr

from bvi._ipm.block_arrow_solver import SymbolicCache
from bvi._labels.solution_labels import SolutionLabels
from bvi._problems.player_result import PlayerResult, PlayerResults
from bvi._problems.point import NO_SUBGRADIENTS, Subgradients
from bvi._problems.solution_values import SolutionValues
from bvi._solve.export import (
    build_dataset,
    build_failure_columns,
    build_long_table,
    build_wide_table,
    write_csv,
    write_long_csv,
)
from bvi._solve.named_arrays import NamedArray, build_named_arrays, get_named_value
from bvi._solve.uniqueness import UniquenessSearch
from bvi._status import Certificate, Iteration, Status
from bvi._utils.arrays import Array
from bvi._utils.text_files import PathLike

# The repr lists at most this many names, players or entries of an array, so it fits on a screen.
MAX_PRINTED_ITEM_COUNT = 8


@dataclass(frozen=True, eq=False)
class WarmStartData:
    """The parts of the final point that `Result.x`, `Result.z` and `Result.mu` do not contain."""

    # The multipliers that follow the user's variables in the x and z of the standard form.
    x_multipliers: Array
    z_multipliers: Array
    # The mu of the standard form if the problem has no scenarios, and otherwise empty.
    row_multipliers: Array
    subgradients: Subgradients = NO_SUBGRADIENTS


@dataclass(frozen=True, eq=False)
class ResultInternals:
    """The data that a result keeps for other parts of the package."""

    labels: SolutionLabels = field(default_factory=SolutionLabels)
    warm_start_data: WarmStartData | None = None
    # The symbolic analysis, which a solve that starts from this result reuses. It is not pickled.
    symbolic_cache: SymbolicCache | None = field(default=None, compare=False)
    # The values of a model's named expressions and constants, keyed by `Label.part`.
    derived_values: dict[str, Array] | None = None
    # Whether the result is an accurate estimate for the solve that starts from it.
    is_prediction: bool = False
    # The value of `Result.not_unique`, or the search that computes it on first use.
    not_unique: tuple[str, ...] | UniquenessSearch | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `solve`. It contains the best point found, whatever the status.

    ``result["name"]`` returns a named variable, price, expression or constant. `names` lists what
    is available, and ``print(result)`` gives a summary. The field ``internals`` is not public.

    Attributes
    ----------
    status : Status
        Why the solve ended. Only ``solved`` means that the point meets the tolerance.
    message : str
        An explanation of the status. After a failure, it names the most violated conditions.
    method : str
        The method that ran last.
    x : ndarray of shape (W, n)
        The second-stage variables in each of the W scenarios. For a `VI`, a tree of more than two
        stages, or an MPS or .nl file, it is one vector of all variables.
    z : ndarray of shape (m,)
        The first-stage variables. It is empty if `x` is a vector.
    mu : ndarray of shape (W, p)
        The multipliers of the rows ``A x + B z <= d``. If `x` is a vector, it is one vector of all
        multipliers, which for a `VI` is the concatenation of `multipliers`.
    probabilities : ndarray of shape (W,)
        The probabilities of the scenarios, or of the leaves of a tree.
    residual : float
        The largest entry of the natural residual, in the units of the problem. For a variable x
        with the condition f, that entry is ``abs(x - clip(x - f, lower, upper))``.
    iterations : int
        The number of iterations, summed over all phases.
    history : tuple of Iteration
        The progress of the solve.
    seconds : float
        The elapsed time.
    threads : int or None
        The number of threads of the solve. Sensitivities, best responses and `not_unique` use the
        same number. It is None in a result loaded from a file of format version 3 or earlier.
    gap : float or None
        The sum of the products of violations and slacks with their multipliers, divided by the
        largest sum in the duality gap, or by 1 if that is larger. It is None in a result loaded
        from a file of format version 1.
    multipliers : tuple of ndarray
        One array for each of ``z_constraints``, or of the ``constraints`` of a `VI`. An entry is
        positive where the upper limit is active, and negative where the lower limit is.
    objective : float or None
        The objective value of an optimization problem. It is None for other problems, and if F or
        G is a function, whose integral is unknown.
    players : PlayerResults
        The costs and risk of each player of a game, as a tuple that has ``to_dataframe``.
    certificate : Certificate or None
        The proof that no solution exists, if the status is ``infeasible`` or ``unbounded``.
    recovery : tuple of str
        The recovery strategies that ran, in order. It is empty if the first attempt succeeded.

    Examples
    --------
    >>> import bvi
    >>> F = bvi.Affine([[1.0]], [[-4.0], [-10.0]])
    >>> result = bvi.solve(bvi.TwoStageProblem(F, A=[[1.0]], d=[6.0]))
    >>> result.success, result.names
    (True, ('x', 'mu'))
    >>> result["x"].ravel().round(3), round(result.objective, 3)
    (array([4., 6.]), -25.0)
    """

    status: Status
    message: str
    method: str
    x: Array
    z: Array
    mu: Array
    probabilities: Array
    residual: float
    iterations: int
    history: tuple[Iteration, ...]
    seconds: float
    threads: int | None = None
    gap: float | None = None
    multipliers: tuple[Array, ...] = ()
    objective: float | None = None
    players: PlayerResults = field(default_factory=PlayerResults)
    certificate: Certificate | None = None
    recovery: tuple[str, ...] = ()
    #: :meta private:
    internals: ResultInternals = field(default_factory=ResultInternals)

    @property
    def success(self) -> bool:
        """Whether the status is ``solved``."""
        return self.status == Status.solved

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables, prices and expressions that ``result[name]`` returns."""
        return tuple(self._arrays)

    @property
    def constants(self) -> dict[str, Array]:
        """The values that the constants of a `Model` had in this solve, by name."""
        arrays = get_named_arrays(self, constants=True)
        return {name: array.values[()] for name, array in arrays.items()}

    @cached_property
    def not_unique(self) -> tuple[str, ...] | None:
        """The names of the variables and prices that differ between nearby solutions.

        It is computed on first use, and is empty if the solution is isolated. It is None where
        that is unknown: if the status is not ``solved``, with a `RiskMeasure`, a `Resolvent` or
        several MPI ranks, or if the test fails. Storing a result computes it only if
        ``"newton"`` solved at most two million unknowns; otherwise read it first.
        """
        names = self.internals.not_unique
        return names.find_names() if isinstance(names, UniquenessSearch) else names

    @property
    def phase_iterations(self) -> dict[str, int]:
        """The number of iterations in each phase, such as ``{"benders": 12, "polish": 9}``."""
        counts: Counter[str] = Counter()
        for record in self.history:
            counts[record.phase] += record.iteration - counts.total()
        return dict(counts)

    def __getitem__(self, name: str) -> Array:
        """Return a variable, price, expression or constant by name.

        Parameters
        ----------
        name : str
            One of `names` or of `constants`. The prefix ``"player."`` may be omitted. If several
            players use the name, their values are stacked along a new axis, after the scenarios.

        Returns
        -------
        ndarray or float
            The first axis of a second-stage value is the scenario.

        Raises
        ------
        KeyError
            If nothing has this name.
        """
        if name not in self._arrays and name in (constants := self.constants):
            return constants[name]
        return get_named_value(self._arrays, name)

    def to_xarray(self) -> xr.Dataset:
        """Return all variables, prices and expressions with their labeled axes. Requires xarray.

        Returns
        -------
        xarray.Dataset
            One data variable for each of `names`. The first dimension of a second-stage value is
            ``scenario``. On a tree of more than two stages, that of stage t is ``node_t``.
        """
        return build_dataset(self._arrays)

    def to_dataframe(self, stage: int | None = None, *, long: bool = False) -> pd.DataFrame:
        """Return the values as a table. Requires pandas.

        Parameters
        ----------
        stage : int, optional
            The stage to include. The default is the last stage, or all stages if `long` is true.
        long : bool, default False
            Whether to return one row for each value, with one column for each axis. Unless the
            problem is solved, a last column has the status.

        Returns
        -------
        pandas.DataFrame
            Unless `long` is true, stage 1 has a row for each entry. A later stage has a row for
            each scenario or node, and a column for each entry.

        Raises
        ------
        ValueError
            If `long` is false and the problem has no such `stage`.
        """
        if long:
            return build_long_table(self._arrays, stage, build_failure_columns(self.status))
        return build_wide_table(self._arrays, stage, self.x)

    def to_csv(self, path: PathLike, *, long: bool = False) -> None:
        """Write a CSV file with one line for each value.

        Unless the problem is solved, each line ends with an additional column, ``status``.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing file is replaced atomically.
        long : bool, default False
            If false, the columns are stage, scenario, owner, kind, name and value. If true, they
            are those of ``to_dataframe(long=True)``, which requires pandas.
        """
        write_table = write_long_csv if long else write_csv
        write_table(self._arrays, path, build_failure_columns(self.status))

    @cached_property
    def _arrays(self) -> dict[str, NamedArray]:
        return get_named_arrays(self)

    def __getstate__(self) -> dict[str, object]:
        # The deferred search refers to the problem, which may not be picklable, so it runs now.
        internals = replace(
            self.internals, symbolic_cache=None, not_unique=get_known_nonunique_names(self)
        )
        state = vars(self) | {"internals": internals}
        state.pop("_arrays", None)
        return state

    def __repr__(self) -> str:
        method_line = f"  method      {self.method}, {self.iterations} iterations"
        if len(phase_counts := self.phase_iterations) > 1:
            phases = ", ".join(f"{count} {phase}" for phase, count in phase_counts.items())
            method_line += f" ({phases})"
        gap_text = "" if self.gap is None else f", gap {self.gap:.1e}"
        lines = [
            f"{self.status}: {self.message}",
            method_line,
            f"  residual    {self.residual:.2e}{gap_text}",
            f"  seconds     {self.seconds:.3g}",
        ]
        if self.recovery:
            lines.append(f"  recovery    {', '.join(self.recovery)}")
        if self.objective is not None:
            lines.append(f"  objective   {self.objective:.10g}")
        first_stage = [
            (name, array.values)
            for name, array in self._arrays.items()
            if array.stage == 1 and array.values.size
        ]
        lines += [_format_values(*item) for item in first_stage[:MAX_PRINTED_ITEM_COUNT]]
        if (omitted_count := len(first_stage) - MAX_PRINTED_ITEM_COUNT) > 0:
            lines.append(f"  and {omitted_count} more first-stage values")
        lines += map(_format_player, self.players[:MAX_PRINTED_ITEM_COUNT])
        if (omitted_count := len(self.players) - MAX_PRINTED_ITEM_COUNT) > 0:
            lines.append(f"  and {omitted_count} more players")
        # Only the result of a `Model` has derived values, and names that are worth the search.
        has_model_names = self.internals.derived_values is not None
        if has_model_names and (names := get_known_nonunique_names(self)):
            lines.append(f"  not unique  {', '.join(names[:MAX_PRINTED_ITEM_COUNT])}")
        return "\n".join(lines)


def get_known_nonunique_names(result: Result) -> tuple[str, ...] | None:
    """Return `Result.not_unique` if it has been computed or is cheap, and otherwise None."""
    search = result.internals.not_unique
    is_expensive = isinstance(search, UniquenessSearch) and not search.is_cheap
    return None if is_expensive and "not_unique" not in vars(result) else result.not_unique


def get_named_arrays(result: Result, constants: bool = False) -> dict[str, NamedArray]:
    """Return the variables, prices and expressions of `result`, or its `constants`, by name."""
    values = SolutionValues(
        result.x,
        result.z,
        result.mu,
        result.multipliers,
        derived_values=result.internals.derived_values,
    )
    return build_named_arrays(values, result.internals.labels, constants)


def _format_values(name: str, values: Array) -> str:
    text = np.array2string(
        values.ravel(),
        precision=4,
        threshold=MAX_PRINTED_ITEM_COUNT,
        suppress_small=True,
        max_line_width=200,
    )
    return f"  {name:<11} {text if values.ndim else text.strip('[]')}"


def _format_player(player: PlayerResult) -> str:
    """Summarize the player's cost or profit, including the first stage if it is known."""
    sign, quantity = (-1, "profit") if player.maximizes else (1, "cost")
    # Adding 0.0 turns a negative zero into a positive one.
    expected = sign * ((player.first_stage_cost or 0.0) + player.expected_cost) + 0.0
    risk_adjusted = sign * player.whole_cost + 0.0
    return f"  {player.name}: expected {quantity} {expected:.6g}, risk-adjusted {risk_adjusted:.6g}"
