"""Rays from Sionna RT's path solver. Sionna itself is never imported."""

from typing import Any

import numpy as np

from .. import checks, geometry
from ..checks import Array
from ..rays import Rays

_NONE, _SPECULAR, _REFRACTION = 0, 1, 4  # of sionna.rt.InteractionType


def rays_from_sionna(paths: Any, tx: int = 0, rx: int = 0) -> Rays:
    """The rays from one transmitter to one receiver in the `Paths` of `sionna.rt.PathSolver`; shortest first.

    `tx` and `rx` count the devices from zero, in the order in which they were added to the scene. Each must have one
    antenna of one polarization, and the surface's must be isotropic: `simulate` adds its elements and their pattern.
    Gains hold the carrier phase and delays are absolute. A link that no ray connects gives no rays. Sionna's Doppler
    shifts are not used, since the `User` has the velocity.
    """
    if not all(hasattr(paths, name) for name in ("cir", "theta_t", "vertices")):
        raise ValueError(
            f"paths must be what sionna.rt.PathSolver()(scene) returns, not a {type(paths).__name__}; "
            "the result of its cir() or cfr() has no directions"
        )
    # `Paths.a` lacks the carrier phase, and by default cir() would shift each link's first delay to zero.
    gains, delays_s = paths.cir(normalize_delays=False, out_type="numpy")
    n_rx, n_rx_antennas, n_tx, n_tx_antennas, n_paths = gains.shape[:5]
    if (n_tx_antennas, n_rx_antennas) != (1, 1):
        raise ValueError(
            f"the paths were traced with {n_tx_antennas} transmit and {n_rx_antennas} receive antennas; set "
            'scene.tx_array and scene.rx_array to PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")'
        )
    tx, rx = _device("tx", tx, n_tx, "transmitter"), _device("rx", rx, n_rx, "receiver")
    start_m, end_m = (np.array(ends, float)[:, i] for ends, i in [(paths.sources, tx), (paths.targets, rx)])
    if np.array_equal(start_m, end_m):
        raise ValueError(f"tx = {tx} and rx = {rx} stand at the same place; count each kind of device from zero")
    if not n_paths:
        return Rays(np.zeros(0), np.zeros(0), np.zeros((0, 3)), np.zeros((0, 3)))

    def of_link(values: Any, *trailing: int) -> Array:
        """(interactions or 1, paths, ...), whether or not the solver kept the antennas' axes."""
        return np.asarray(values).reshape(-1, n_rx, n_tx, n_paths, *trailing)[:, rx, tx]

    gain, delay_s = of_link(gains)[0], of_link(delays_s)[0]
    kept = np.flatnonzero((delay_s >= 0) & (gain != 0))  # a path that does not exist has the delay -1
    kept = kept[np.argsort(delay_s[kept], kind="stable")]
    departure, arrival = (
        geometry.direction(*(of_link(angle_rad)[0, kept].astype(float) for angle_rad in angles_rad)).T
        for angles_rad in [(paths.phi_t, paths.theta_t), (paths.phi_r, paths.theta_r)]
    )
    kinds, vertices_m = of_link(paths.interactions), of_link(paths.vertices, 3)
    wavefronts = np.zeros((len(kept), 5))
    for row, i in zip(wavefronts, kept, strict=True):
        met = kinds[:, i] != _NONE
        row[:] = _wavefront(np.vstack([start_m, vertices_m[met, i], end_m]), kinds[met, i])
    return Rays(gain[kept], delay_s[kept], departure, arrival, wavefronts[:, 0], wavefronts[:, 1], wavefronts[:, 2:])


def _device(name: str, index: int, n_devices: int, kind: str) -> int:
    if (index := checks.count(name, index, 0)) >= n_devices:
        raise ValueError(f"{name} = {index}, but the paths have {n_devices} {kind}(s), counted from zero")
    return index


def _wavefront(corners_m: Array, kinds: Array) -> tuple[float, ...]:
    """The two ranges and the `mirror` of a ray through these corners.

    A flat wall keeps a wave's curvature, whether it reflects it or lets it through. Anything else starts a new wave.
    """
    legs_m = np.diff(corners_m, axis=0)
    lengths_m = np.linalg.norm(legs_m, axis=1)
    restarts = np.flatnonzero(~np.isin(kinds, (_SPECULAR, _REFRACTION)))
    if len(restarts):
        return lengths_m[: restarts[0] + 1].sum(), lengths_m[restarts[-1] + 1 :].sum(), 0, 0, 0
    image = np.eye(3)
    for normal in np.diff(legs_m / np.maximum(lengths_m, 1e-12)[:, None], axis=0)[kinds == _SPECULAR]:
        image -= 2 * np.outer(image @ normal, normal) / max(normal @ normal, 1e-24)
    # A slanted wall also mixes the axes, which `mirror` cannot say.
    return lengths_m.sum(), lengths_m.sum(), *image.diagonal()
