"""The surface's response near one direction, from a stand-in array of about 10 x 10 elements."""

from functools import partial

import numpy as np

from ..checks import Array
from ..codebooks import Codebook, array_response
from ..quadrature import centred, rule_for

Patch = tuple[Array, Array, Array]  # the stand-in beams, and their elements' x and z


def _patch(beams: Array, centre_rad: Array, reach_rad: Array) -> Patch:
    n_beams, *shape = beams.shape
    rules = [rule_for(n, reach) for n, reach in zip(shape, reach_rad, strict=True)]
    to_x, to_z = (
        (rule.scale[:, None] * rule.basis * np.exp(1j * step_rad * centred(n))).astype(np.complex64)
        for rule, step_rad, n in zip(rules, centre_rad, shape, strict=True)
    )
    small = to_x @ (beams.reshape(-1, shape[1]) @ to_z.T).reshape(n_beams, shape[0], -1)
    return small.astype(complex), rules[0].nodes, rules[1].nodes


class LocalResponse:
    """Answers as `array_response` does for a codebook's beams, making new patches as the direction moves."""

    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook
        self._patches: list[tuple[Array, Array, Patch]] = []

    def __call__(self, steps_rad: Array, derivatives: bool) -> Array:
        for centre_rad, reach_rad, patch in self._patches:
            if (np.abs(steps_rad - centre_rad) <= reach_rad).all():
                return array_response(*patch, steps_rad - centre_rad, derivatives)
        beams = self._codebook.beams
        centre_rad = (steps_rad.max(axis=0) + steps_rad.min(axis=0)) / 2
        reach_rad = steps_rad.max(axis=0) - centre_rad + 0.3 * 2 * np.pi / np.array(beams.shape[1:])
        # Fits start on the dictionary's grid, so frames of one codebook often ask for the very same patch.
        key = centre_rad.tobytes() + reach_rad.tobytes()
        patch = self._codebook.cached(key, partial(_patch, beams, centre_rad, reach_rad), 12)
        self._patches.append((centre_rad, reach_rad, patch))
        return array_response(*patch, steps_rad - centre_rad, derivatives)
