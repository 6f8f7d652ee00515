"""Echoes and flaws of the surface that are not resolved, treated as noise that has a shape.

Channel sounding calls this dense multipath. It has two parts here. Whatever else passes the surface is a wave across
its elements, so beams that are alike see it alike, and it arrives with some power at each delay. And the path itself
may be bent over the band, by the surface's states, a cable, or an echo from its own direction. All the powers are
fitted to what the path leaves.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...channel import DELAY
from ...checks import Array
from ...codebooks import Codebook
from .window import Window

LAGS_CELLS = np.array([-1, -0.5, -0.25, 0, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5])
"""The delays behind a path that may hold clutter. A flaw of the surface reaches ahead of it too."""
_BEND_SIZES = 0.5 ** np.arange(4)  # of degrees 1 to 4 over the band: a response is smooth, so each is half the last
_LEAST_UNSHARED = 1e-3  # no two beams cancel each other's clutter by more than 30 dB
_N_ROUNDS = 12  # twice as many change the errors in drawn rooms by 1 %


def _modes(codebook: Codebook) -> tuple[Array, Array]:
    """The mixtures of beams that see independent parts of a wave, (B, n), and the power that each sees of it."""
    flat = codebook.beams.reshape(len(codebook.beams), -1).astype(complex)
    gram = flat @ flat.conj().T
    # Adding a constant lifts the mean over the symbols to the top. It is gone, noise and all, and is no mode.
    powers, mixtures = np.linalg.eigh(gram * (len(gram) / gram.trace().real) + 2.0 * (not codebook.paired))
    kept = slice(None) if codebook.paired else slice(-1)
    return mixtures[:, kept].conj(), np.maximum(powers[kept], 0)


@dataclass(frozen=True, eq=False)
class Clutter:
    """Noise and clutter in a window's (K, B) values, one for each node and beam of a `Codebook.switched`."""

    mixtures: Array  # (B, n)
    shared: Array  # (n,): what each mode sees of a wave
    shapes: Array  # (J, K, K): the covariance over the nodes of each kind of clutter
    bends: Array  # (D, K, B): the path itself, times each polynomial over the band
    noise: float
    powers: Array  # (J,): of each kind
    bend_power: float
    unshared: float = 0.3  # what each mode sees besides, of flaws that are no wave: coupling between elements, drift

    @classmethod
    def fitted(
        cls, window: Window, codebook: Codebook, delay_s: float, left: Array, signal: Array, noise: float
    ) -> "Clutter":
        """The most likely one, given a path's `signal` at that delay and what it has `left`."""
        norm, energy = np.linalg.norm(window.scale), float(np.vdot(left, left).real)
        tones = window.delay_factors(delay_s + LAGS_CELLS * window.cells[DELAY]) / norm
        # The last kind is the same at all delays: the tails of echoes from further off.
        shapes = np.array([*(np.outer(tone, tone.conj()) for tone in tones), np.eye(len(left)) / len(left)])
        curves = norm * window.polynomials(len(_BEND_SIZES))[1:]
        bends = (curves.T * _BEND_SIZES[: len(curves)]).T[:, :, None] * signal / (np.linalg.norm(signal) + 1e-300)
        evenly = np.full(len(shapes), energy / (left.shape[1] * len(shapes)))
        modes = codebook.cached("modes", lambda: _modes(codebook), 1)
        clutter = cls(*modes, shapes, bends, noise, evenly, energy / len(shapes))
        for _ in range(_N_ROUNDS):
            clutter = clutter._improved(left)
        return clutter

    @property
    def n_looks(self) -> int:
        """How many of the beams differ."""
        return int(np.sum(self.shared > _LEAST_UNSHARED**2))

    def stronger(self, factor: float) -> "Clutter":
        return replace(self, powers=factor * self.powers, bend_power=factor * self.bend_power)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Without the bends: the axes over the nodes, and the (K, n) variance along each in each mode."""
        levels, axes = np.linalg.eigh(np.tensordot(self.powers, self.shapes, 1))
        return axes, self.noise + np.outer(np.maximum(levels, 0), self.shared + self.unshared)

    def _flattened(self, values: Array) -> Array:
        axes, variances = self._spectrum
        return (axes.conj().T @ values @ self.mixtures / np.sqrt(variances)).reshape(*values.shape[:-2], -1)

    @cached_property
    def _bent(self) -> tuple[Array, Array, Array]:
        """The bends as orthonormal rows after that, each one's energy for a power of one, and its whole variance."""
        _, sizes, rows = np.linalg.svd(self._flattened(self.bends), full_matrices=False)
        return rows, sizes**2, 1 + self.bend_power * sizes**2

    def whitened(self, values: Array) -> Array:
        """(..., K, B) -> (..., K n), in which noise and clutter together are white, of variance one."""
        flat, (rows, _, variances) = self._flattened(values), self._bent
        return flat - ((flat @ rows.conj().T) * (1 - variances**-0.5)) @ rows

    def cost(self, left: Array) -> float:
        """The negative log-likelihood of what a path has left, up to a constant."""
        volume = np.log(self._spectrum[1] / self.noise).sum() + np.log(self._bent[2]).sum()
        return float(np.sum(np.abs(self.whitened(left)) ** 2) + volume)

    def _improved(self, left: Array) -> "Clutter":
        """Each power times the energy that its kind sees over what it expects. At the most likely ones, that is one."""
        (axes, variances), (rows, energies, totals) = self._spectrum, self._bent
        flat, strengths = self._flattened(left), self.shared + self.unshared
        along = rows.conj() @ flat / totals
        unbent = (flat - (along * (totals - 1)) @ rows).reshape(variances.shape)
        by_kind, by_mode = strengths / variances, (variances - self.noise) / (strengths * variances)
        weighted = axes @ (unbent * np.sqrt(by_kind))
        both = [weighted @ weighted.conj().T, (axes * by_kind.sum(axis=1)) @ axes.conj().T]
        seen, expected = np.einsum("jkl,nlk->nj", self.shapes, both).real
        unshared = self.unshared * np.sum(by_mode * np.abs(unbent) ** 2) / (by_mode.sum() + 1e-300)
        return replace(
            self,
            powers=self.powers * np.maximum(seen, 0) / expected,
            bend_power=self.bend_power * (energies @ np.abs(along) ** 2) / (np.sum(energies / totals) + 1e-300),
            unshared=max(unshared, _LEAST_UNSHARED),
        )
