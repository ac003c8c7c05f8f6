"""`Expression`: a symbolic array, which follows xarray if it has axes, and otherwise NumPy."""

import operator
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bvi._expression.graph import ONE, ZERO
from bvi._labels.alignment import describe_first_location
from bvi._labels.axis import Axis
from bvi._model.expression.casadi_translation import SX
from bvi._model.expression.grouping import GroupBy
from bvi._model.expression.missing_entries import (
    ABSORBED_TERM,
    MASKED,
    VACATED,
    is_missing,
)
from bvi._model.expression.node_array import NodeArray
from bvi._model.expression.operations import sum_dimensions
from bvi._model.expression.reduction_methods import ReductionMethods, ReductionName
from bvi._model.expression.symbolic_array import Dims, Indexer, SymbolicArray
from bvi._utils.arrays import Array

type ExpressionLike = Expression | SX | ArrayLike  # ArrayLike includes pandas and xarray objects.


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and bool(np.isnan(value))


class Expression(SymbolicArray, ReductionMethods["Expression"]):
    """A symbolic scalar or array: a variable or parameter of a `Model`, or a function of them.

    Combine expressions with arithmetic, comparisons, ``@`` and NumPy's functions, such as
    ``numpy.log``. With axes from `Model.index`, operands are broadcast by axis name and aligned by
    label, as in xarray. With a plain shape, indexing, broadcasting and ``@`` follow NumPy, and
    CasADi's functions accept the expression too.

    `shift` and `where` can leave entries missing, as they leave NaN in xarray. `sum` and `mean`
    skip missing entries and `fillna` replaces them. In a cost or constraint they are an error.

    Parameters
    ----------
    context, node_array, is_relation
        Internal. Expressions come from a `Model`, and are not constructed directly.

    Examples
    --------
    >>> import bvi
    >>> model = bvi.Model()
    >>> hour, plant = model.index("hour", 24), model.index("plant", ["coal", "gas"])
    >>> output = model.player("operator").variable("output", (hour, plant), lower=0)
    >>> output.sum("plant")
    <Expression (hour: 24)>
    >>> output.isel(hour=slice(6)) - output.mean("hour")
    <Expression (hour: 6, plant: 2)>
    """

    def cumsum(self, dim: Dims = None, *, axis: Dims = None) -> Expression:
        """Sum cumulatively along dimensions, skipping missing entries.

        Entry k depends on k terms, so a long axis makes a constraint dense. Give a stock such as a
        storage level a variable of its own, and use `shift`.

        Parameters
        ----------
        dim, axis : str, Axis, int or sequence of them, optional
            The dimensions, by either keyword. The default is each axis in turn, as in xarray. A
            plain shape is flattened by default, as in NumPy.

        Returns
        -------
        Expression
            The partial sums, with unchanged labels.
        """
        dimensions, sums = self._find_dimensions(dim, axis), self._get_summands()
        if dim is None and axis is None and not self._axes:
            dimensions, sums = {0}, sums.ravel()
        for k in dimensions:
            terms = np.moveaxis(sums, k, 0)
            for index in range(1, len(terms)):
                terms[index] = self._context.graph.add(terms[index - 1], terms[index])
        return Expression(self._context, NodeArray(sums, self._axes))

    def groupby(self, group: str | ArrayLike) -> GroupBy[Expression]:
        """Group entries by labels, as in ``output.groupby(zone_of_plant).sum()``.

        The groups are sorted, and form an axis with the name of `group`. If that is an index of
        the model, all its labels are groups, and the sum of an empty one is 0.

        Parameters
        ----------
        group : pandas.Series, xarray.DataArray or str
            The group of each label of one or more axes, or a component of the dates on an axis,
            such as ``"time.month"``. An entry whose group is NaN is omitted.

        Returns
        -------
        GroupBy
            The groups, which ``sum``, ``mean``, ``max`` or ``min`` reduce to an expression.
        """
        return GroupBy(self, group)

    def rename(
        self, names: Mapping[str, str | Axis] | None = None, **names_kwargs: str | Axis
    ) -> Expression:
        """Rename axes, as in ``price.rename(zone="destination") - price``.

        Parameters
        ----------
        names : mapping, optional
            For the name of an axis, its new name or the index that has it.
        **names_kwargs
            The keyword form of `names`.

        Returns
        -------
        Expression
            The same entries with the same labels.

        Raises
        ------
        ValueError
            If an old name is no axis, or a new one is reserved or would occur twice.
        """
        if names is not None and not isinstance(names, Mapping):
            raise ValueError(f"names must map the names of axes to new ones, got {names!r}")
        new_names = list(self.dims)
        for name, new in {**(names or {}), **names_kwargs}.items():
            new_names[self._find_axis(str(name))] = new.name if isinstance(new, Axis) else new
        axes = self._context.axis_registry.rename_axes(self._axes, new_names)
        return self._replace_nodes(self._nodes, axes)

    def sel(
        self,
        indexers: Mapping[str, Indexer] | None = None,
        *,
        drop: bool = True,
        **indexers_kwargs: Indexer,
    ) -> Expression:
        """Select entries by label, as in ``output.sel(plant="gas")``.

        Parameters
        ----------
        indexers : mapping, optional
            For each axis name: a label, which removes the axis; a list of labels; a slice, which
            includes both endpoints; a boolean mask; or a DataArray of labels, whose axes
            replace it.
        drop : bool, optional
            Accepted as in xarray, and ignored.
        **indexers_kwargs
            The keyword form of `indexers`.

        Returns
        -------
        Expression
            The selected entries.

        Raises
        ------
        KeyError
            If a label is not on its axis. The exception is also a ValueError.
        """
        return self._select_entries({**(indexers or {}), **indexers_kwargs}, by_label=True)

    def isel(
        self,
        indexers: Mapping[str, Indexer] | None = None,
        *,
        drop: bool = True,
        **indexers_kwargs: Indexer,
    ) -> Expression:
        """Select entries by integer index, as in ``level.isel(hour=-1)``.

        Parameters
        ----------
        indexers : mapping, optional
            For each axis name: an integer, which removes the axis; a list of integers; a slice; a
            boolean mask; or a DataArray of integers, whose axes replace it.
        drop : bool, optional
            Accepted as in xarray, and ignored.
        **indexers_kwargs
            The keyword form of `indexers`.

        Returns
        -------
        Expression
            The selected entries.
        """
        return self._select_entries({**(indexers or {}), **indexers_kwargs}, by_label=False)

    def roll(self, shifts: Mapping[str, int] | None = None, **shifts_kwargs: int) -> Expression:
        """Shift the entries cyclically along axes.

        ``level.roll(hour=1)`` is the level in the previous hour. The first hour follows the last.

        Parameters
        ----------
        shifts : mapping, optional
            For each axis name, the offset toward higher indices.
        **shifts_kwargs
            The keyword form of `shifts`.

        Returns
        -------
        Expression
            The shifted entries, with unchanged labels.
        """
        nodes = self._nodes
        for name, offset in {**(shifts or {}), **shifts_kwargs}.items():
            nodes = np.roll(nodes, operator.index(offset), self._find_axis(name))
        return self._replace_nodes(nodes)

    def shift(
        self,
        shifts: Mapping[str, int] | None = None,
        fill_value: ExpressionLike = np.nan,
        **shifts_kwargs: int,
    ) -> Expression:
        """Shift the entries along axes, without wrapping around.

        Parameters
        ----------
        shifts : mapping, optional
            For each axis name, the offset toward higher indices.
        fill_value : float, array or expression, optional
            The value of the vacated entries. By default they are missing.
        **shifts_kwargs
            The keyword form of `shifts`.

        Returns
        -------
        Expression
            The shifted entries, with unchanged labels.
        """
        shifts = {**(shifts or {}), **shifts_kwargs}
        rolled = self.roll(shifts)
        if _is_nan(fill_value):
            fill_value = self._create_fill_value(VACATED)
        keep_mask = np.full(self.shape, ONE)
        for name, offset in shifts.items():
            vacated = slice(offset) if offset >= 0 else slice(offset, None)
            np.moveaxis(keep_mask, self._find_axis(name), 0)[vacated] = ZERO
        return rolled.where(self._replace_nodes(keep_mask), fill_value)

    def where(
        self, cond: ExpressionLike, other: ExpressionLike = np.nan, drop: bool = False
    ) -> Expression:
        """Keep the entries where a condition is true, and replace the others.

        On a comparison, this imposes the constraint only where the condition is true.

        Parameters
        ----------
        cond : boolean array or expression
            The condition. It may be a comparison of parameters.
        other : float, array or expression, optional
            The value where `cond` is false. By default those entries are missing.
        drop : bool, optional
            Whether to remove the labels at which `cond` is false throughout.

        Returns
        -------
        Expression
            The masked entries.

        Raises
        ------
        ValueError
            If `cond` is symbolic, and `other` is missing, `drop` is set or this is a comparison.
        """
        graph = self._context.graph
        if _is_nan(other):
            other = self._create_fill_value(MASKED)
        (if_true, condition, if_false), axes = self._broadcast_operands(self, cond, other)
        condition = np.where(is_missing(condition), ZERO, condition)  # As NaN compares false.
        is_constant, mask = graph.get_constant_values(condition)
        if is_constant.all():
            masked = self._replace_nodes(np.where(mask != 0, if_true, if_false), axes)
            for k, axis in enumerate(axes if drop else ()):
                keep_mask = np.moveaxis(mask, k, 0).reshape(len(axis), -1).any(axis=1)
                masked = masked.isel({axis.name: keep_mask})
            return masked
        if self._is_relation:
            raise ValueError("cond must be constant to mask a comparison, but is symbolic")
        if drop:
            raise ValueError("cond must be constant if drop=True, but is symbolic")
        if is_missing(if_false).any():
            raise ValueError("cond is symbolic, so where() needs other= with no missing entries")
        negation = graph.apply_operation("logical_not", condition)
        false_term = graph.apply_operation("if_else_zero", negation, if_false)
        true_term = graph.apply_operation("if_else_zero", condition, if_true)
        return self._replace_nodes(graph.add(true_term, false_term), axes)

    def fillna(self, value: ExpressionLike) -> Expression:
        """Replace the missing entries that `shift` or `where` left.

        Parameters
        ----------
        value : float, array or expression
            The replacement.

        Returns
        -------
        Expression
            The filled entries.
        """
        return self.where(self._build_presence_mask(), value)

    def _apply_reduction(self, name: ReductionName, dim: Dims, axis: Dims) -> Expression:
        if name in ("max", "min"):
            return self._reduce(np.fmax if name == "max" else np.fmin, dim, axis)
        if name == "mean":
            count = self._build_presence_mask().sum(dim, axis=axis)
            return (self.sum(dim, axis=axis) / count).where(count)
        terms = NodeArray(self._get_summands(), self._axes)
        dimensions = self._find_dimensions(dim, axis)
        return Expression(self._context, sum_dimensions(self._context.graph, terms, dimensions))

    def _get_summands(self) -> Array:
        """Return a copy of the nodes, with zeros in place of the missing entries."""
        if (is_absorbed := self._nodes == ABSORBED_TERM).any():
            location = describe_first_location(is_absorbed, self._axes) if self._axes else ""
            raise ValueError(
                f"the sum would skip a missing entry{location}, and the terms that were added to "
                "it; pass other= to where() or fill_value= to shift() to keep them, or call "
                "fillna(0) before the sum to drop them"
            )
        return np.where(is_missing(self._nodes), ZERO, self._nodes)

    def _create_fill_value(self, missing_node: int) -> Expression:
        # A masked comparison is the constant true, which constrains nothing.
        return self._replace_nodes(np.array(ONE if self._is_relation else missing_node), ())

    def _build_presence_mask(self) -> Expression:
        """Return an expression that is 0 at the missing entries and 1 elsewhere."""
        return self._replace_nodes(np.where(is_missing(self._nodes), ZERO, ONE))
