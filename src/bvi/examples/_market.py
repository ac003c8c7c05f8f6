"""An electricity market in which firms build plants, and then compete in quantities every hour.

z is the capacity of each plant, by firm, zone and technology. In each hour, x is the output of each
plant in the same order, followed by each firm's sales in each zone. The rows are, in order: output
within available capacity, each firm's sales equal to its output, each zone's export limit, each
zone's import limit, and the emission cap.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._problems.games.costs import QuadraticCosts
from bvi._problems.games.game import StochasticGame
from bvi._problems.matrix_input import MatrixStack
from bvi._problems.operators.definitions import Affine
from bvi._problems.risk.measures import Measure
from bvi._solve.result import Result
from bvi._utils.arrays import Array
from bvi._utils.process_group import Communicator, get_local_slice
from bvi._utils.validation import as_real_array, validate_finite, validate_integer
from bvi.examples._series import Series

TECHNOLOGIES = ("gas", "peaker", "wind", "solar")
CAPITAL_COSTS = np.array([9.5, 7.0, 10.5, 6.0])  # In $ per MW of capacity and hour.
FUEL_COSTS = np.array([28.0, 45.0, 0.0, 0.0])  # In $/MWh.
EMISSION_RATES = np.array([0.35, 0.5, 0.0, 0.0])  # In t/MWh.

# Costs differ between firms and zones by up to this fraction, so that the firms are not identical.
COST_VARIATION = 0.12

# The direction and relative size of that variation for each technology.
COST_VARIATION_WEIGHTS = (1, -1, -0.8, 0.6)

# The mean demand slope over the slope of a plant's marginal cost of output and of capacity.
DEMAND_TO_COST_SLOPE_RATIO = 25

# The price, in $/MWh, at which demand equals the load of the series.
REFERENCE_PRICE = 60.0

# The price elasticity of demand at the reference price and the mean load.
DEMAND_ELASTICITY = 0.3

# The limit on a zone's exports and imports, as a fraction of its mean load.
TRADE_LIMIT_FRACTION = 0.2

# The hourly emission cap, in t per MWh of total mean load.
EMISSION_CAP_RATE = 0.22


class Market:
    """A Cournot electricity market with investment, in which each hour is a scenario.

    Each firm may build each of the `technologies` in each zone, and sell in any zone. The firms
    share a limit on each zone's exports and imports, and an hourly emission cap. Quantities are in
    MW, and prices in $/MWh.

    Parameters
    ----------
    series : Series
        The hourly load and renewable availability, from `synthetic_series` or `read_series`.
    firms : int, default 3
        The number of firms.
    risk : sequence of risk measures, optional
        One risk measure, such as `bvi.AVaR`, per firm. By default, all firms are risk neutral.
    asymmetry : float, default 0.1
        The relative amount by which sales in one zone lower the price in the next zone and raise
        it in the previous one. If it is nonzero and there are several zones, the Jacobian is
        nonsymmetric, so the game is not equivalent to an optimization problem.
    comm : mpi4py.MPI.Comm, optional
        If set, `problem` contains only the hours of this rank. Pass the full `series` on each rank.

    Attributes
    ----------
    problem : StochasticGame
        The game, to pass to `bvi.solve`. Its result has the variables ``"capacity"``, ``"output"``
        and ``"sales"``, and the multipliers ``"capacity rent"``, ``"marginal cost"``,
        ``"export limit"``, ``"import limit"`` and ``"emission cap"``.
    technologies : tuple of str
        The names ``("gas", "peaker", "wind", "solar")``.

    Raises
    ------
    ValueError
        If the arrays of `series` are not finite or differ in shape, if a zone's mean load is not
        positive, or if `firms` is not a positive integer.

    Examples
    --------
    >>> import bvi
    >>> from bvi.examples import Market, synthetic_series
    >>> market = Market(synthetic_series(hours=24, zones=2), firms=3)
    >>> result = bvi.solve(market.problem)
    >>> result.success
    True
    >>> market.capacities(result).shape
    (3, 2, 4)
    >>> round(market.prices(result).mean())
    93
    """

    technologies = TECHNOLOGIES

    def __init__(
        self,
        series: Series,
        firms: int = 3,
        risk: Sequence[Measure] | None = None,
        asymmetry: float = 0.1,
        comm: Communicator | None = None,
    ) -> None:
        load, wind, solar = _validate_series(series)
        firm_count, zone_count = validate_integer(firms, "firms", 1), load.shape[1]
        plant_count = firm_count * zone_count * len(TECHNOLOGIES)
        local_hours, mean_load = get_local_slice(len(load), comm), load.mean(axis=0)
        self._firm_count = firm_count

        # The inverse demand function is prices = intercepts - demand_matrix @ total sales.
        demand_slopes: Array = REFERENCE_PRICE / (DEMAND_ELASTICITY * mean_load)
        neighbor_products: Array = demand_slopes[1:] * demand_slopes[:-1]
        geometric_means: Array = np.sqrt(neighbor_products)
        cross_slopes: Array = np.diag(geometric_means, -1)
        self._demand_matrix = np.diag(demand_slopes) + asymmetry * (cross_slopes - cross_slopes.T)
        self._intercepts = REFERENCE_PRICE + demand_slopes * load[local_hours]

        # `cost_factors` has a row for each firm and zone, and a column for each technology.
        variation = COST_VARIATION * np.sin(2.0 * np.arange(firm_count * zone_count))
        cost_factors = 1 + variation[:, None] * COST_VARIATION_WEIGHTS
        plant_hessian = (
            sp.eye_array(plant_count) * demand_slopes.mean() / DEMAND_TO_COST_SLOPE_RATIO
        )
        fuel_costs = (FUEL_COSTS * cost_factors[::-1]).ravel()

        A = _build_constraint_matrix(firm_count, zone_count)
        plants = np.arange(plant_count)
        availability = _build_availability(wind[local_hours], solar[local_hours], firm_count)
        trade_limits = np.tile(TRADE_LIMIT_FRACTION * mean_load, 2)
        emission_cap = EMISSION_CAP_RATE * mean_load.sum()
        self.problem = StochasticGame(
            self._build_operating_costs(fuel_costs, plant_hessian),
            risk,
            G=Affine(plant_hessian, (CAPITAL_COSTS * cost_factors).ravel()),
            A=A,
            B=MatrixStack(plants, plants, -availability, (len(A), plant_count)),
            d=np.r_[np.zeros(plant_count + firm_count), trade_limits, emission_cap],
            equality=np.isin(np.arange(len(A)), plant_count + np.arange(firm_count)),
            x_bounds=(0, None),
            z_bounds=(0, None),
        )
        self.problem.labels = _build_labels(firm_count, zone_count)

    def capacities(self, result: Result) -> Array:
        """Return the capacity that each firm builds.

        Parameters
        ----------
        result : Result
            A result of solving `problem`.

        Returns
        -------
        ndarray of shape (firms, zones, technologies)
            The capacities, in MW.
        """
        return result.z.reshape(self._firm_count, -1, len(TECHNOLOGIES))

    def prices(self, result: Result) -> Array:
        """Return the electricity price in each hour and zone.

        Parameters
        ----------
        result : Result
            A result of solving `problem`.

        Returns
        -------
        ndarray of shape (hours, zones)
            The prices, in $/MWh. With `comm`, only the hours of this rank are included.
        """
        zone_count = len(self._demand_matrix)
        total_sales = result["sales"].reshape(-1, self._firm_count, zone_count).sum(axis=1)
        return self._intercepts - total_sales @ self._demand_matrix.T

    def _build_operating_costs(
        self, fuel_costs: Array, plant_hessian: sp.sparray
    ) -> QuadraticCosts:
        """Return the firms' hourly costs, which are production cost minus revenue."""
        firm_count, (hour_count, zone_count) = self._firm_count, self._intercepts.shape
        # All sales lower the price. The second term is a firm's effect on its own revenue.
        sales_jacobian = np.kron(np.ones((firm_count, firm_count)), self._demand_matrix)
        sales_jacobian += np.kron(np.eye(firm_count), self._demand_matrix.T)
        hourly_fuel_costs = np.tile(fuel_costs, (hour_count, 1))
        firms = np.arange(firm_count)
        return QuadraticCosts(
            sp.block_diag([plant_hessian, sales_jacobian]),
            np.hstack([hourly_fuel_costs, np.tile(-self._intercepts, firm_count)]),
            owner=np.r_[firms.repeat(zone_count * len(TECHNOLOGIES)), firms.repeat(zone_count)],
        )


def _validate_series(series: Series) -> Series:
    """Return `series` as finite float arrays that all have the shape (hours, zones)."""
    names = [f"series.{field}" for field in Series._fields]
    arrays = Series(*map(as_real_array, series, names, strict=True))
    for name, array in zip(names, arrays, strict=True):
        if array.ndim != 2 or not array.size:
            raise ValueError(f"{name} must have a nonempty shape (hours, zones), got {array.shape}")
        if array.shape != arrays.load.shape:
            raise ValueError(
                f"{name} has shape {array.shape}, but series.load has shape {arrays.load.shape}"
            )
        validate_finite(array, name)
    mean_load = arrays.load.mean(axis=0)
    if (mean_load <= 0).any():
        raise ValueError(f"series.load must have a positive mean in every zone, got {mean_load}")
    return arrays


def _build_constraint_matrix(firm_count: int, zone_count: int) -> Array:
    """Return A, with the rows and columns that the module's docstring lists."""
    site_count = firm_count * zone_count  # A site is one firm in one zone.
    site_output = np.kron(np.eye(site_count), np.ones(len(TECHNOLOGIES)))
    site_surplus = np.hstack([site_output, -np.eye(site_count)])  # Output minus sales.
    net_exports = np.tile(np.eye(zone_count), firm_count) @ site_surplus
    return np.vstack(
        [
            np.eye(site_count * len(TECHNOLOGIES), site_surplus.shape[1]),
            -np.kron(np.eye(firm_count), np.ones(zone_count)) @ site_surplus,
            net_exports,
            -net_exports,
            np.r_[np.tile(EMISSION_RATES, site_count), np.zeros(site_count)],
        ]
    )


def _build_availability(wind: Array, solar: Array, firm_count: int) -> Array:
    """Return the available fraction of each plant's capacity, with shape (hours, plants)."""
    hour_count, zone_count = wind.shape
    availability = np.stack(np.broadcast_arrays(1.0, 1.0, wind, solar), axis=2)
    return np.tile(availability.reshape(hour_count, zone_count * len(TECHNOLOGIES)), firm_count)


def _build_labels(firm_count: int, zone_count: int) -> SolutionLabels:
    """Return the names under which a result exposes the variables and multipliers."""
    firm_names = tuple(f"firm {index + 1}" for index in range(firm_count))
    plant_shape, plants_per_firm = (zone_count, len(TECHNOLOGIES)), zone_count * len(TECHNOLOGIES)
    plant_count = firm_count * plants_per_firm
    labels = [
        Label(f"{firm_name}.{name}", part, offset + index * stride, shape, kind, firm_name)
        for name, part, offset, stride, shape, kind in (
            ("capacity", "z", 0, plants_per_firm, plant_shape, "variable"),
            ("output", "x", 0, plants_per_firm, plant_shape, "variable"),
            ("sales", "x", plant_count, zone_count, (zone_count,), "variable"),
            ("capacity rent", "mu", 0, plants_per_firm, plant_shape, "price"),
            ("marginal cost", "mu", plant_count, 1, (), "price"),
        )
        for index, firm_name in enumerate(firm_names)
    ]
    first_shared_row = plant_count + firm_count
    labels += [
        Label("export limit", "mu", first_shared_row, (zone_count,), "price"),
        Label("import limit", "mu", first_shared_row + zone_count, (zone_count,), "price"),
        Label("emission cap", "mu", first_shared_row + 2 * zone_count, (), "price"),
    ]
    return SolutionLabels(tuple(labels), firm_names)
