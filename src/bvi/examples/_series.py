"""Hourly time series of load, wind and solar output, and a generator of synthetic ones."""

from typing import NamedTuple

import numpy as np

from bvi._utils.arrays import Array
from bvi._utils.validation import validate_integer

HOURS_PER_DAY = 24
HOURS_PER_YEAR = 8784  # A leap year.

# The correlation time, in hours, of the random part of each series.
LOAD_CORRELATION_HOURS = 48
WIND_CORRELATION_HOURS = 20
CLOUD_CORRELATION_HOURS = 10

# The mean load, in MW, of the first and the last zone. The other zones are interpolated.
MEAN_LOAD_RANGE = (1700, 1200)

# The hour of the day at which the load is lowest.
MIN_LOAD_HOUR = 4


class Series(NamedTuple):
    """Hourly load and renewable availability in each zone of a `Market`.

    Attributes
    ----------
    load : ndarray of shape (hours, zones)
        The load, in MW.
    wind : ndarray of shape (hours, zones)
        The available wind output per MW of capacity, from 0 to 1.
    solar : ndarray of shape (hours, zones)
        The available solar output per MW of capacity, from 0 to 1.
    """

    load: Array
    wind: Array
    solar: Array


def synthetic_series(hours: int = HOURS_PER_YEAR, zones: int = 2, seed: int = 0) -> Series:
    """Generate series with daily and seasonal cycles and autocorrelated random weather.

    Parameters
    ----------
    hours : int, default 8784
        The number of hours. If it is less than a year of 8784 hours, the hours are a random sample
        of that year, in chronological order, and so are not consecutive.
    zones : int, default 2
        The number of zones.
    seed : int, default 0
        The seed of the random number generator.

    Returns
    -------
    Series
        Arrays of shape (hours, zones).

    Raises
    ------
    ValueError
        If `hours` or `zones` is not a positive integer.

    Examples
    --------
    >>> from bvi.examples import synthetic_series
    >>> series = synthetic_series(hours=48, zones=3)
    >>> series.load.shape
    (48, 3)
    """
    hour_count = validate_integer(hours, "hours", 1)
    zone_count = validate_integer(zones, "zones", 1)
    rng, horizon = np.random.default_rng(seed), max(hour_count, HOURS_PER_YEAR)
    load_noise, wind_noise, cloud_noise = (
        _generate_correlated_noise(rng, horizon, zone_count, correlation_hours)
        for correlation_hours in (
            LOAD_CORRELATION_HOURS,
            WIND_CORRELATION_HOURS,
            CLOUD_CORRELATION_HOURS,
        )
    )
    # The daily cycle peaks at noon, and the seasonal cycle in midwinter.
    time = np.arange(horizon)[:, None]
    daily_cycle = -np.cos(2 * np.pi * time / HOURS_PER_DAY)
    seasonal_cycle = np.cos(2 * np.pi * time / HOURS_PER_YEAR)

    daily_load_cycle = np.cos(2 * np.pi * (time - MIN_LOAD_HOUR) / HOURS_PER_DAY)
    load_profile = 1 - 0.2 * daily_load_cycle + 0.12 * seasonal_cycle + 0.06 * load_noise
    load = np.linspace(*MEAN_LOAD_RANGE, zone_count) * load_profile

    # The logistic function keeps the wind output between 0 and 1.
    wind_exponent = np.linspace(1.1, 0.5, zone_count) - 0.4 * seasonal_cycle - 1.5 * wind_noise
    wind = 1 / (1 + np.exp(wind_exponent))

    clear_sky_output = np.maximum(daily_cycle + 0.1 - 0.2 * seasonal_cycle, 0) / 1.3
    solar = clear_sky_output * np.clip(0.8 + 0.2 * cloud_noise, 0.1, 1)

    selected_hours = np.sort(rng.permutation(horizon)[:hour_count])
    return Series(load[selected_hours], wind[selected_hours], solar[selected_hours])


def _generate_correlated_noise(
    rng: np.random.Generator, hour_count: int, zone_count: int, correlation_hours: float
) -> Array:
    """Return low-pass filtered Gaussian noise of shape (hours, zones), with unit variance."""
    spectrum = np.fft.rfft(rng.normal(size=(hour_count, zone_count)), axis=0)
    attenuation = 1 + (2 * np.pi * correlation_hours * np.fft.rfftfreq(hour_count)[:, None]) ** 2
    noise = np.fft.irfft(spectrum / np.sqrt(attenuation), hour_count, axis=0)
    return noise / noise.std(axis=0)
