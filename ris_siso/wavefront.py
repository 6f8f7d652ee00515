"""A wave across the surface, plane or curved, and what the profiles make of it.

A wavefront is nine numbers in RIS axes. The first three give the point that the wave comes from, as its x and z
cosines and its curvature, 1 / range. The next three give the point that it goes to. The last three are that point's
velocity over its range. A plane wave is the special case in which both curvatures and the velocity are zero.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil, hypot, sqrt
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .checks import Array
from .codebooks import Codebook
from .geometry import element_axes
from .products import pieces, product
from .quadrature import node_count, rule_for, time_rule
from .scenario import Scenario

INCOMING, OUTGOING, TURN = slice(0, 3), slice(3, 6), slice(6, 9)
PRECISE = 1e-9


def extra_length(x_m: Array, z_m: Array, point: Array | list[float], derivatives: bool = False) -> Array:
    """How much further a point is from the element at (x, z) than from the centre: |e - p| - |p|, in metres.

    `point` holds two cosines and a curvature on its first axis. This form is exact, and smooth through zero
    curvature. The result has a new first axis, on which `derivatives` adds those by the three numbers.
    """
    cosine_x, cosine_z, curvature = point
    square_m2 = x_m * x_m + z_m * z_m
    lead_m = curvature * square_m2 - 2 * (x_m * cosine_x + z_m * cosine_z)
    ratio = np.sqrt(np.maximum(1 + curvature * lead_m, 1e-12))  # |e - p| / |p|
    length_m = lead_m / (1 + ratio)
    if not derivatives:
        return length_m[None]
    return np.array([length_m, -x_m / ratio, -z_m / ratio, (square_m2 - length_m * length_m) / (2 * ratio)])


def direction_of(wavefront: Array) -> Array:
    """The unit vector toward the point that the wave goes to."""
    x, z = wavefront[3:5].tolist()
    return np.array([x, sqrt(max(1 - x * x - z * z, 1e-6)), z])


def _target_at(wavefront: Array, times_s: Array) -> tuple[Array, Array]:
    """The outgoing point at these times, (3, T), and its range over that at time zero."""
    turn = wavefront[TURN]
    stretch = np.sqrt(np.maximum(1 + times_s * (2 * direction_of(wavefront) @ turn + times_s * (turn @ turn)), 1e-6))
    return (wavefront[OUTGOING, None] + np.array([turn[0], turn[2], 0])[:, None] * times_s) / stretch, stretch


def _target_jacobian(wavefront: Array, times_s: Array) -> Array:
    """(6, 3, T): the derivatives of `_target_at` by the last six numbers of the wavefront."""
    target, stretch = _target_at(wavefront, times_s)
    direction, turn = direction_of(wavefront), wavefront[TURN]
    of_stretch = np.zeros((6, len(times_s)))
    of_stretch[:2] = (turn[::2] - direction[::2] * turn[1] / direction[1])[:, None]
    of_stretch[3:] = direction[:, None] + turn[:, None] * times_s
    jacobian = -target * (of_stretch * times_s / stretch)[:, None]
    jacobian[:3] += np.eye(3)[:, :, None]
    jacobian[3, 0] += times_s
    jacobian[5, 1] += times_s
    return jacobian / stretch


def cells(scenario: Scenario) -> Array:
    """The surface's resolution in the x cosine, the z cosine and the curvature."""
    x_m, z_m = scenario.sides_m.tolist()
    return scenario.wavelength_m / np.array([x_m, z_m, max(x_m, z_m) ** 2 / 4])


def unit_phasors(phases_rad: Array, dtype: type = np.complex64) -> Array:
    """exp(j phases). In single precision this is many times faster than `np.exp`, and good for small phases."""
    result: Array = np.empty(phases_rad.shape, dtype)
    phases_rad = phases_rad.astype(result.real.dtype, copy=False)
    result.real, result.imag = np.cos(phases_rad), np.sin(phases_rad)
    return result


def element_lengths(scenario: Scenario, incoming: Array, outgoing: Array) -> Array:
    """(M1, M2): the path by each element less that by the centre, in metres."""
    x_m, z_m = element_axes(scenario)
    return (extra_length(x_m[:, None], z_m, incoming) + extra_length(x_m[:, None], z_m, outgoing))[0]


@lru_cache(maxsize=64)
def _chebyshev(n_nodes: int, points: tuple[float, ...]) -> tuple[Array, Array]:
    """Nodes across the points' range, and the matrix that interpolates from them to the points."""
    middle, half = (max(points) + min(points)) / 2, (max(points) - min(points)) / 2
    nodes = chebyshev.chebpts1(n_nodes)
    at_nodes, at_points = (chebyshev.chebvander(x, n_nodes - 1) for x in (nodes, (np.array(points) - middle) / half))
    return middle + half * nodes, at_points @ np.linalg.inv(at_nodes)


class _Neighbourhood(NamedTuple):
    """The waves that one stand-in array answers for."""

    reference: tuple[float, ...]  # the first six numbers of a wavefront
    steps_rad: tuple[float, ...]  # the most by which their phase strays from it, per element along x and z
    tolerance: float
    wavenumber: float
    spacings_m: tuple[float, ...]


def _neighbourhood(
    scenario: Scenario, wavefront: Array, sums: list[list[float]], ratios: Array, tolerance: float
) -> _Neighbourhood:
    """One that holds a wave whose two points add up to any of these `sums`, between these ratios to the carrier.

    It is rounded, so that the steps of a fit, and often the frames of one codebook, share it.
    """
    shape, (cell_x, cell_z, cell_per_m) = wavefront.tolist(), cells(scenario).tolist()
    grain = cell_x / 16, cell_z / 16, cell_per_m / 16, cell_x / 2, cell_z / 2, cell_per_m / 8
    reference = tuple(round(value / step) * step for value, step in zip(shape, grain, strict=False))
    ends = float(ratios[0]), float(ratios[-1])
    *strays, stray_per_m = (
        max(abs(ratio * value - (reference[i] + reference[3 + i])) for value in row for ratio in ends)
        for i, row in enumerate(sums)
    )
    wavenumber, spacings_m = 2 * np.pi / scenario.wavelength_m, tuple(scenario.spacings_m.tolist())
    radius_m = hypot(*scenario.sides_m) / 2
    bending = 2 * radius_m * (abs(shape[2]) + abs(shape[5])) * (max(strays) + max(grain[:2])) + radius_m * stray_per_m
    steps_rad = tuple(
        wavenumber * spacing_m * ceil(2 * (stray + bending) / cell) * cell / 2
        for stray, cell, spacing_m in zip(strays, (cell_x, cell_z), spacings_m, strict=True)
    )
    return _Neighbourhood(reference, steps_rad, tolerance, wavenumber, spacings_m)


def _stand_in(scenario: Scenario, beams: Array, dtype: type, near: _Neighbourhood) -> tuple[Array, ...]:
    """A small array that answers as the surface does to any wave near a reference: x, z, phase and beams.

    With the reference's phase taken out, such a wave is smooth across the surface, so Gauss nodes hold it.
    """
    incoming, outgoing = np.reshape(near.reference, (2, 3))
    rules = [rule_for(n, step, near.tolerance) for n, step in zip(scenario.ris_shape, near.steps_rad, strict=True)]
    lens: Array = np.exp(-1j * near.wavenumber * element_lengths(scenario, incoming, outgoing)).astype(dtype)
    to_x, to_z = ((rule.scale[:, None] * rule.basis).astype(lens.real.dtype) for rule in rules)
    lit = (beams[part] * lens for part in pieces(len(beams), lens.size))
    narrowed = np.concatenate([to_x @ own.view(to_x.dtype) for own in lit]).view(lens.dtype)
    small = product(narrowed.reshape(-1, len(to_z.T)), to_z.T).reshape(len(beams), -1)
    nodes_m = (spacing_m * rule.nodes for spacing_m, rule in zip(near.spacings_m, rules, strict=True))
    x_m, z_m = (along.ravel() for along in np.meshgrid(*nodes_m, indexing="ij"))
    lengths_m = extra_length(x_m, z_m, incoming) + extra_length(x_m, z_m, outgoing)
    return x_m, z_m, near.wavenumber * lengths_m[0], np.ascontiguousarray(small.T)


def response(
    scenario: Scenario,
    codebook: Codebook,
    wavefront: Array,
    offsets_hz: Array,
    times_s: Array,
    wanted: Sequence[int] = (),
    tolerance: float = PRECISE,
) -> Array:
    """The sum over elements of profile times exp(-j 2 pi f length / c), at K offsets from the carrier: (1, K, L).

    `times_s` are the L symbols' times, counted from when the wavefront holds. The derivatives by the `wanted`
    numbers of the wavefront follow on the first axis. With a `tolerance`, the relative error allowed, above `PRECISE`,
    the sums are in single precision, and of profiles scaled to a peak of one.
    """
    precise = tolerance <= PRECISE
    beams = codebook.profiles[:: codebook.symbols_per_beam] if precise else codebook.beams
    dtype, real = (np.complex128, np.float64) if precise else (np.complex64, np.float32)
    half_x_m, half_z_m = (scenario.sides_m / 2).tolist()
    radius_m, wavenumber = hypot(half_x_m, half_z_m), 2 * np.pi / scenario.wavelength_m

    targets, weights = wavefront[OUTGOING, None], None
    if turn_per_s := hypot(*wavefront[TURN].tolist()):  # the response is smooth in time too
        rule = time_rule(scenario, 1.2 * wavenumber * radius_m * turn_per_s, tolerance)
        targets, _ = _target_at(wavefront, rule.nodes + (times_s[0] + times_s[-1]) / 2)
        weights = (rule.scale[:, None] * rule.basis).astype(real)

    # It is smooth in frequency as well, so a few Chebyshev nodes may stand in for many offsets.
    sums = (wavefront[INCOMING, None] + targets).tolist()
    widest = [max(map(abs, row)) for row in sums]
    squint_m = widest[0] * half_x_m + widest[1] * half_z_m + widest[2] * radius_m**2 / 2
    ratios, spread = 1 + offsets_hz / scenario.carrier_hz, None
    listed = tuple(ratios.tolist())
    if (n_nodes := node_count(wavenumber * squint_m * (max(listed) - min(listed)) / 2, tolerance) + 1) < len(listed):
        ratios, spread = _chebyshev(n_nodes, listed)

    near = _neighbourhood(scenario, wavefront, sums, ratios, tolerance)
    x_m, z_m, reference_rad, small = codebook.cached(near, lambda: _stand_in(scenario, beams, dtype, near), 48)

    by_incoming = [i for i in wanted if i < 3]
    by_outgoing = [i - 3 for i in wanted if i >= 3]
    chained = bool(by_outgoing) and (weights is not None or by_outgoing[-1] >= 3)  # the target moves, or might
    incoming_m = extra_length(x_m, z_m, wavefront[INCOMING].tolist(), bool(by_incoming))
    outgoing_m = extra_length(x_m, z_m, targets[:, :, None], bool(by_outgoing))
    slopes_m = [incoming_m[1 + i] for i in by_incoming]
    slopes_m += [outgoing_m[1 + i] for i in (range(3) if chained else by_outgoing)]
    wavenumbers = wavenumber * ratios[:, None, None]
    waves = unit_phasors(reference_rad - wavenumbers * (incoming_m[0] + outgoing_m[0]), dtype)
    turned = waves * (-1j * wavenumbers).astype(dtype)
    rows = np.array([waves, *(turned * slope.astype(real) for slope in slopes_m)])
    per_beam = (rows.reshape(-1, len(x_m)) @ small).reshape(*rows.shape[:3], -1)
    if weights is None:
        result = codebook.per_symbol(per_beam[:, :, 0])
    else:
        result = np.empty((*rows.shape[:2], len(times_s)), dtype)
        for chip, sign in enumerate((1, -1)[: codebook.symbols_per_beam]):
            own = slice(chip, None, codebook.symbols_per_beam)
            result[..., own] = (per_beam * (sign * weights[:, own]).astype(dtype)).sum(axis=2)
    if chained:
        jacobian = _target_jacobian(wavefront, times_s)[by_outgoing, :, None].astype(dtype)
        result = np.concatenate([result[:-3], (jacobian * result[-3:]).sum(axis=1)])
    return result if spread is None else (spread.astype(real) @ result.view(real)).view(dtype)
