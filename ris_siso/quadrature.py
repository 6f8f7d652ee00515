"""A few nodes that stand in for many subcarriers, symbols or RIS elements.

Once its main tone is taken out, a path varies slowly along each of these axes. A slowly varying f on n
equally spaced points is then known from its values at K << n Gauss nodes:

    f(points) = (rule.scale * f(rule.nodes)) @ rule.basis

The rows of `basis` are orthonormal, so projecting a frame on them keeps all of the path and leaves white
noise white. This one idea makes the simulator, the bounds and the estimators fast.
"""

from functools import lru_cache
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import jv

from .checks import Array
from .scenario import Scenario


class Rule(NamedTuple):
    nodes: Array  # (K,) in samples from the middle of the axis
    scale: Array  # (K,) square roots of the quadrature weights
    basis: Array  # (K, n)


def centred(n_points: int) -> Array:
    return np.arange(n_points) - (n_points - 1) / 2


def phasors(step_rad: float, n_points: int) -> Array:
    """exp(j step n) for n = 0 .. n_points - 1, from two short exponentials instead of a long one."""
    side = isqrt(n_points) + 1
    steps = 1j * step_rad * np.arange(side)
    return (np.exp(side * steps)[:, None] * np.exp(steps)).ravel()[:n_points]


@lru_cache(maxsize=1024)
def _node_count(edge_rad: float, tolerance: float) -> int:
    # 2 J_K(a) is the K-th Chebyshev coefficient of exp(j a x).
    n_nodes = ceil(edge_rad) + 1
    while 2 * abs(jv(n_nodes, edge_rad)) > tolerance:
        n_nodes += 1
    return n_nodes if n_nodes < 32 else 16 * ceil(n_nodes / 16)  # few large rules, so that they stay cached


def node_count(edge_rad: float, tolerance: float) -> int:
    """How many nodes hold a tone that turns by this much from the middle of an axis to its end."""
    return _node_count(ceil(8 * edge_rad) / 8, tolerance)


def _gauss_rule(amplitudes: Array, n_nodes: int, points: Array | None = None) -> Rule:
    """Lanczos iteration for the orthogonal polynomials, then Golub-Welsch for their nodes."""
    points = centred(len(amplitudes)) if points is None else points
    used = np.flatnonzero(amplitudes)
    if n_nodes >= len(used):
        return Rule(points[used], amplitudes[used], (used[:, None] == np.arange(len(points))).astype(float))
    polynomials = np.empty((n_nodes + 1, len(points)))
    polynomials[0] = amplitudes / np.linalg.norm(amplitudes)
    diagonal, beside = np.empty(n_nodes), np.empty(n_nodes)
    for k in range(n_nodes):
        following = points * polynomials[k]
        diagonal[k] = following @ polynomials[k]
        for _ in range(2):  # once is not enough to stay orthogonal
            following -= (polynomials[: k + 1] @ following) @ polynomials[: k + 1]
        beside[k] = np.linalg.norm(following)
        polynomials[k + 1] = following / beside[k]
    nodes, vectors = eigh_tridiagonal(diagonal, beside[:-1])
    vectors = vectors * np.where(vectors[0] < 0, -1, 1)
    return Rule(nodes, vectors[0] * np.linalg.norm(amplitudes), vectors.T @ polynomials[:-1])


@lru_cache(maxsize=96)
def _uniform_rule(n_points: int, n_nodes: int) -> Rule:
    return _gauss_rule(np.ones(n_points), n_nodes)


def rule_for(n_points: int, max_step_rad: float, tolerance: float = 1e-6, amplitudes: Array | None = None) -> Rule:
    """The rule that holds every tone exp(j s n) with |s| <= `max_step_rad`, times `amplitudes` if given."""
    edge_rad = min(max_step_rad, np.pi) * (n_points - 1) / 2
    n_nodes = min(node_count(edge_rad, tolerance), n_points)
    return _uniform_rule(n_points, n_nodes) if amplitudes is None else _gauss_rule(amplitudes, n_nodes)


@lru_cache(maxsize=48)
def _uneven_rule(times_s: tuple[float, ...], n_nodes: int) -> Rule:
    return _gauss_rule(np.ones(len(times_s)), n_nodes, np.array(times_s) - times_s[-1] / 2)


def time_rule(scenario: Scenario, max_rad_per_s: float, tolerance: float, amplitudes: Array | None = None) -> Rule:
    """As `rule_for`, over the symbols. The nodes are in seconds from the middle of the frame."""
    if scenario.symbol_times_s is None:
        rule = rule_for(scenario.n_symbols, max_rad_per_s * scenario.symbol_duration_s, tolerance, amplitudes)
        return rule._replace(nodes=rule.nodes * scenario.symbol_duration_s)
    half_s = scenario.times_s[-1] / 2
    n_nodes = node_count(min(max_rad_per_s * half_s, scenario.n_symbols), tolerance)
    if amplitudes is None:
        return _uneven_rule(scenario.symbol_times_s, n_nodes)
    return _gauss_rule(amplitudes, n_nodes, scenario.times_s - half_s)
