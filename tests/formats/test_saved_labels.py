"""Saved labels load with their values and their types."""

import datetime as dt
import enum
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import bvi

LABEL_COUNT = 3
ZONES = (None, "UTC", "Europe/Oslo", "Asia/Kathmandu", dt.timezone(dt.timedelta(hours=-3)))


class Fuel(enum.StrEnum):
    COAL = "coal"
    GAS = "gas"
    OIL = "oil"


class Line(NamedTuple):
    source: int
    target: str


def choose(rng, options):
    return options[rng.integers(len(options))]


def draw_integers(rng):
    return np.sort(rng.choice(100, LABEL_COUNT, replace=False)) + 1


def draw_timestamps(rng):
    # The hours include the one that Europe repeats at the end of summer time.
    hours = pd.date_range("2024-10-27", periods=LABEL_COUNT, freq="h", tz="UTC", unit="ns")
    hours += pd.Timedelta(int(rng.integers(10**9)), "ns")
    return hours.tz_convert(choose(rng, ZONES)).as_unit(choose(rng, ("s", "ms", "us", "ns")))


def draw_durations(rng):
    ticks = draw_integers(rng) + 10**9
    return pd.TimedeltaIndex(ticks.astype(f"m8[{choose(rng, ('s', 'ms', 'us', 'ns'))}]"))


def draw_intervals(rng):
    breaks = choose(rng, (draw_integers, draw_timestamps, draw_durations))(rng)
    breaks = choose(rng, (breaks, draw_integers(rng) / 7))
    closed = choose(rng, ("left", "right", "both", "neither"))
    return pd.IntervalIndex.from_arrays(breaks, breaks[[-1] * LABEL_COUNT], closed)


def draw_scalars(rng):
    convert = choose(
        rng,
        (
            *(int, float, str, complex, Decimal, np.int8, np.uint64, np.float32, np.str_),
            lambda number: number * 10**30,
            lambda number: Fraction(number, 7),
            lambda number: UUID(int=number),
            lambda number: Path(f"data/{number}"),
            lambda number: bytes([number]),
            lambda number: frozenset([number, "a"]),
            lambda number: Line(number, "north"),
            lambda number: np.datetime64(number, "D"),
            lambda number: dt.date(2024, 1, 1) + dt.timedelta(number),
            lambda number: dt.time(12, 0, 0, number),
            lambda number: dt.timedelta(999_999, 0, number),
            lambda number: dt.datetime(2024, 3, 31, 2, 0, 0, number, ZoneInfo("Europe/Oslo")),
        ),
    )
    return list(map(convert, draw_integers(rng).tolist()))


SIMPLE_GENERATORS = (
    *[draw_scalars] * 5,
    draw_timestamps,
    draw_durations,
    draw_intervals,
    lambda rng: list(draw_timestamps(rng).as_unit("us").to_pydatetime()),
    lambda rng: pd.period_range(
        "1500-01-01", periods=LABEL_COUNT, freq=choose(rng, ("Y", "Q-MAR", "2M", "W-WED", "15min"))
    ),
    lambda rng: pd.CategoricalIndex(pd.cut([5, 15, 25], [0, 10, 20, 30])),
    lambda rng: list(Fuel),
    lambda rng: [-np.inf, "inf", 0.1],
)


def draw_labels(rng):
    first, second = (choose(rng, SIMPLE_GENERATORS)(rng) for _ in range(2))
    match rng.integers(4):
        case 0:
            return list(zip(first, zip(second, [None, True, ""], strict=True), strict=True))
        case 1:
            return pd.MultiIndex.from_arrays([draw_timestamps(rng), draw_intervals(rng)])
    return first


def describe_label(label):
    """Return the type and value of `label` and of its parts."""
    if isinstance(label, tuple):
        return type(label), list(map(describe_label, label))
    if isinstance(label, pd.Interval):
        return label.closed, describe_label((label.left, label.right))
    if isinstance(label, dt.datetime):
        return type(label), label.isoformat(), str(label.tzinfo), getattr(label, "unit", None)
    return type(label), label, getattr(label, "unit", None)


def solve_market(labels):
    model = bvi.Model()
    axis, firm = model.index("band", labels), model.player("firm")
    price, output = model.price("price", (axis,)), firm.variable("output", (axis,), lower=0)
    model.clear(price, supply=output, demand=10 - price)
    firm.maximize(second=(price * output - output**2 / 2).sum())
    return model.solve(threads=1)


@pytest.mark.parametrize("seed", range(120))
def test_load_returns_labels_of_same_type(tmp_path, seed):
    expected = solve_market(draw_labels(np.random.default_rng(seed)))
    bvi.save(tmp_path / "result.bvi", expected)
    actual = bvi.load(tmp_path / "result.bvi")
    assert actual.internals.labels.markets == expected.internals.labels.markets == {"price"}
    actual_labels, expected_labels = (
        describe_label(tuple(result.internals.labels.items[0].axes[0].labels))
        for result in (actual, expected)
    )
    assert actual_labels == expected_labels
    pd.testing.assert_frame_equal(actual.to_dataframe(long=True), expected.to_dataframe(long=True))


def test_save_rejects_label_that_cannot_be_restored(tmp_path):
    with pytest.raises(ValueError, match="cannot be saved, because its type object"):
        bvi.save(tmp_path / "result.bvi", solve_market([object()]))
    assert not list(tmp_path.iterdir())


def test_load_returns_blocks_of_same_type(tmp_path):
    blocks = [dt.date(2024, 1, 2), dt.date(2024, 1, 1)]
    bvi.save(tmp_path / "problem.bvi", bvi.VI(bvi.Affine(np.eye(2), [1, 1]), blocks=blocks))
    assert bvi.load(tmp_path / "problem.bvi").block_names == sorted(blocks)
