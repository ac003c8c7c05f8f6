"""The methods of `Model` that declare and change its data."""

from collections.abc import Hashable, Iterable

from numpy.typing import ArrayLike

from bvi._labels.alignment import build_axis, normalize_labels
from bvi._labels.axis import Axis
from bvi._model.compiler.cache import ProblemCache
from bvi._model.expression.axis_registry import is_reserved_axis_name
from bvi._model.expression.expression import Expression
from bvi._model.model_data import ModelData
from bvi._model.parameters import declare_parameter, parse_probabilities, update_parameter
from bvi._model.scenario_alignment import ScenarioTable, align_probabilities, align_replacement
from bvi._model.validation import Shape
from bvi._utils.arrays import Array
from bvi._utils.validation import validate_integer


class DataMixin:
    """Declares and changes the probabilities, indices, parameters and constants of a `Model`."""

    _model_data: ModelData
    _probabilities: ScenarioTable | None
    _cache: ProblemCache

    @property
    def probabilities(self) -> Array | None:
        """The probability of each scenario, in the order of a result's rows, as a read-only array.

        It is None where the scenarios are equally likely by default, and on a tree of more than
        two stages. Assign it between solves, unless the model has a tree. A Series is aligned by
        its labels.
        """
        return align_probabilities(self._model_data, self._probabilities)

    @probabilities.setter
    def probabilities(self, probabilities: ArrayLike | None) -> None:
        model_data, previous = self._model_data, self._probabilities
        if model_data.tree is not None:
            raise ValueError(
                "the probabilities of this model belong to its tree; "
                "pass them to Tree(parents, probabilities)"
            )
        table = None
        if probabilities is not None:
            table = parse_probabilities(probabilities)
            table = align_replacement(model_data, previous, previous, table)
        self._probabilities = table
        self._cache.set_probabilities(table)

    def index(self, name: str, labels: int | Iterable[Hashable]) -> Axis:
        """Declare a labeled axis, for use in the shapes of variables and parameters.

        Parameters
        ----------
        name : str
            The name of the axis. ``"scenario"`` and ``"node_<stage>"`` are reserved.
        labels : int or iterable
            Distinct labels, or a count n for the labels 0 to n - 1.

        Returns
        -------
        Axis
            The new axis. A tuple of axes can be used as a shape.
        """
        model_data, argument_name = self._model_data, f"index {name!r}"
        if name in model_data.context.indices:
            raise ValueError(f"the name {name!r} is already taken")
        if is_reserved_axis_name(model_data.validate_new_name(name)):
            raise ValueError(f"the name {name!r} is reserved for the scenarios or tree nodes")
        if isinstance(labels, str):
            raise ValueError(
                f"{argument_name} needs a list of labels or their count, got the string {labels!r}"
            )
        if isinstance(labels, Iterable):
            labels = normalize_labels(labels)
        else:
            labels = range(validate_integer(labels, argument_name, 1))
        if not labels:
            raise ValueError(f"{argument_name} has no labels")
        model_data.register_name(name)
        return model_data.context.add_index(build_axis(name, labels, argument_name))

    def parameter(
        self, name: str, values: ArrayLike, axes: Shape | None = None, *, stage: int | None = None
    ) -> Expression:
        """Declare data that varies by scenario.

        Parameters
        ----------
        name : str
            The name by which `set` changes the data.
        values : array_like, pandas or xarray object
            The first dimension is the scenarios, or the tree nodes of `stage`. Labeled data is
            aligned by its labels.
        axes : Axis or tuple of Axis, optional
            The remaining dimensions. By default they are inferred from `values`.
        stage : int, optional
            The stage at which the data becomes known. The default is the last.

        Returns
        -------
        Expression
            The symbol for the data of one scenario.
        """
        model_data = self._model_data
        stage = model_data.validate_stage(model_data.stage_count if stage is None else stage, name)
        return declare_parameter(model_data, name, values, axes, stage, True, self._probabilities)

    def constant(self, name: str, value: ArrayLike, axes: Shape | None = None) -> Expression:
        """Declare data that is the same in all scenarios.

        Unlike a plain number, a constant can be changed by `set` and passed to `sensitivity`.

        Parameters
        ----------
        name : str
            The name of the constant.
        value : float, array_like, pandas or xarray object
            Its value. Labeled data is aligned by its labels.
        axes : Axis or tuple of Axis, optional
            Its dimensions. By default they are inferred from `value`.

        Returns
        -------
        Expression
            The symbol for the constant.
        """
        return declare_parameter(self._model_data, name, value, axes, 1, False, self._probabilities)

    def set(self, name: str, values: ArrayLike) -> None:
        """Change the values of a parameter or constant. The model is not compiled again.

        Parameters
        ----------
        name : str
            The name of the parameter or constant.
        values : float, array_like, pandas or xarray object
            The new values. Their shape in each scenario must be as declared.
        """
        update_parameter(self._model_data, name, values, self._probabilities)
        self._cache.invalidate_problem()
