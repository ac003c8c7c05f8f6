"""Small models that several test modules of `bvi.Model` use."""

import numpy as np
import xarray as xr

import bvi

ZONES = ["north", "south", "west"]
YEARS = [2019, 2016]
TARGETS = xr.DataArray(
    np.random.default_rng(0).uniform(1, 2, (2, 4, 3)),
    {"scenario": YEARS, "hour": range(4), "zone": ZONES},
)
# The zones are in another order than in `TARGETS`, so that operations must align them.
ZONE_WEIGHTS = xr.DataArray([3.0, 1.0, 2.0], {"zone": ["west", "north", "south"]})

DEMAND_INTERCEPTS = np.array([70.0, 100.0])
PRODUCT_PRICES = np.array([60.0, 100.0])

TREE_PARENTS = [-1, 0, 0, 1, 1, 2, 2]
TREE_PROBABILITIES = [1, 0.3, 0.7, 0.5, 0.5, 0.9, 0.1]  # Each is conditional on the parent.
STAGE_PRICES = ([100.0], [80.0, 120.0], [60.0, 100.0, 100.0, 200.0])


def build_tracking_model(targets=TARGETS):
    """Return a model whose solution is x = min(targets, 1.5)."""
    model = bvi.Model()
    hour, zone = model.index("hour", 4), model.index("zone", ZONES)
    target, firm = model.parameter("target", targets, (hour, zone)), model.player("firm")
    x = firm.variable("x", (hour, zone))
    firm.constraint("limit", x <= 1.5)
    firm.minimize(second=((x - target) ** 2).sum() / 2)
    return model


def build_fuel_model():
    """Return a model without an objective, its player, and a variable on the axis "fuel"."""
    model = bvi.Model()
    player = model.player("owner")
    x = player.variable("x", (model.index("fuel", ["oil", "gas"]),), lower=0, upper=50)
    return model, player, x


def build_oligopoly_model(firm_labels, market_power=1.0):
    """Return a model, its group of firms, and their sales.

    `market_power` is 0 for price takers and 1 for Cournot players.
    """
    model = bvi.Model()
    firms = model.players(model.index("firm", firm_labels))
    sales = firms.variable("sales", lower=0)
    intercept = model.parameter("intercept", DEMAND_INTERCEPTS)
    price = model.expression("price", intercept - sales.sum("firm"))
    conjectured_price = market_power * price + (1 - market_power) * model.given(price)
    firms.maximize(second=conjectured_price * sales - model.constant("cost", 1.0) * sales**2 / 2)
    return model, firms, sales


def build_tax_model():
    """Return a model whose sales are min(price - tax, cap), with a rebate for each product."""
    model = bvi.Model()
    product = model.index("product", ["oil", "gas"])
    price, firm = model.parameter("price", PRODUCT_PRICES), model.player("firm")
    tax, cap = model.constant("tax", 1.0), model.constant("cap", 500.0)
    rebate = model.constant("rebate", [0.0, 0.0], product)
    sales = firm.variable("sales", product, lower=0, upper=model.constant("upper", 1e3))
    firm.constraint("limit", sales <= cap)
    slope = model.constant("slope", 1.0)
    firm.maximize(second=((price - tax + rebate) * sales - sales**2 / (2 * slope)).sum())
    return model


def build_farm_model(level=0.5, weight=0.0):
    """Return a model whose size is the risk-adjusted mean of the margins 5 and 15."""
    model = bvi.Model()
    margin = model.parameter("margin", [5.0, 15.0])
    risk = bvi.AVaR(model.constant("level", level), model.constant("weight", weight))
    owner = model.player("owner", risk)
    size, output = owner.variable("size", stage=1, lower=0), owner.variable("output", lower=0)
    owner.constraint("limit", output <= size)
    owner.maximize(first=-(size**2) / 2, second=margin * output)
    return model


def build_reservoir_model(tree=None, risk=None, demand_slope=1.0):
    """Return a model that releases a fixed stock of water over the three stages of `tree`."""
    model = bvi.Model(tree=tree or bvi.Tree(TREE_PARENTS))
    owner, water = model.player("owner", risk), model.constant("water", 150.0)
    releases, revenues = [], []
    for stage, prices in enumerate(STAGE_PRICES, 1):
        price = model.parameter(f"price {stage}", prices, stage=stage)
        release = owner.variable(f"release {stage}", stage=stage, lower=0, upper=90)
        releases.append(release)
        revenues.append(price * release - demand_slope * release**2 / 2)
    owner.constraint("stock", sum(releases) <= water)
    owner.maximize(stages=revenues)
    return model


def evaluate_expression(model, expression):
    """Return the value of an expression of constants, as a DataArray. This completes `model`."""
    model.expression("value", expression)
    dummy = model.variable("dummy")
    model.complementarity(dummy, dummy)
    return model.solve(threads=1).to_xarray()["value"]


def build_shrinkage_model(targets, center, penalty, norm=np.linalg.norm, risk=None):
    model = bvi.Model()
    target, factor = model.parameter("target", targets), model.constant("penalty", penalty)
    player = model.player("player", *filter(None, [risk]))
    x = player.variable("x", 2)
    player.minimize(second=((x - target) ** 2).sum() / 2 + factor * norm(x - center))
    return model
