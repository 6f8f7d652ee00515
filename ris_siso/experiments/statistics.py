"""Summaries of trials. Trials that share a codebook are dependent, so realizations are the sample."""

import numpy as np
import xarray as xr
from scipy.special import chdtri, stdtrit


def mean_square(values: xr.DataArray) -> xr.DataArray:
    """Per realization."""
    squares = values.astype(float) ** 2
    return squares.mean("draw") if "draw" in values.dims else squares


def rms(values: xr.DataArray) -> xr.DataArray:
    """Root mean square over realizations and draws."""
    return mean_square(values).mean("realization") ** 0.5


def _interval(value: xr.DataArray, influence: xr.DataArray) -> xr.Dataset:
    """Student's 95 % interval on a log scale. `influence` is each realization's part in log(value^2)."""
    n = influence.sizes["realization"]
    half_width = value * np.nan
    if n > 1:
        variance = ((influence - influence.mean("realization")) ** 2).sum("realization", skipna=False) / (n - 1)
        half_width = stdtrit(n - 1, 0.975) * (variance / n) ** 0.5 / 2
    return xr.Dataset({"value": value, "low": value * np.exp(-half_width), "high": value * np.exp(half_width)})


def rms_interval(values: xr.DataArray) -> xr.Dataset:
    """`value`, `low` and `high`: the root mean square and its 95 % confidence interval."""
    return _interval(rms(values), mean_square(values) / rms(values) ** 2)


def ratio_interval(values: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    """As `rms_interval`, for the ratio of two root mean squares over the same realizations."""
    influence = mean_square(values) / rms(values) ** 2 - mean_square(reference) / rms(reference) ** 2
    return _interval(rms(values) / rms(reference), influence)


def with_summaries(results: xr.Dataset) -> xr.Dataset:
    trial_dims = ["realization", "draw"]
    error, bound = rms_interval(results.position_error_m), rms_interval(results.position_bound_m)
    mahalanobis = results.squared_mahalanobis
    return results.assign(
        rmse_m=error.value,
        rmse_low_m=error.low,
        rmse_high_m=error.high,
        peb_m=bound.value,
        peb_low_m=bound.low,
        peb_high_m=bound.high,
        bias_m=rms(results.position_bias_m),
        predicted_rmse_m=rms(results.predicted_error_m),
        ellipsoid_coverage=(mahalanobis <= chdtri(3, 0.05)).where(mahalanobis.notnull()).mean(trial_dims),
        n_trials=results.reliable.count(trial_dims),
        n_unreliable=(results.reliable == 0).sum(trial_dims),
    )
