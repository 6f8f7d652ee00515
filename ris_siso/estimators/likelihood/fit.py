"""The least-squares fit of all paths to the frame. In white noise, that is maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...channel import COSINES, DELAY, SPEED, slow_time_vector
from ...checks import Array
from ...geometry import unit
from ...products import product
from ..candidates import allowed
from ..observation import Observation
from .model import Paths
from .survey import Survey
from .tuning import CONVERGED, WEAKEST_CLOSE, WEAKEST_FIRST
from .window import Window

DIRECT, REFLECTED = 0, 1
LAST = -1  # the reflected paths, in a fit that may lack direct ones
_WEAKEST_FIRST = WEAKEST_FIRST  # notebooks read it here

NUDGE, TRY, POLISH, UNTANGLE, CONVERGE = 2, 4, 8, 12, 40
"""Limits of steps for `refine`, which bound its time: for a start at the best, to judge a start, to finish one, for
direct paths that overlap, and for a fit that must end by itself."""
_FIRST_DAMPING, _RETRY_DAMPING, _LIGHT_DAMPING, _MAX_DAMPING = 1e-9, 1e-7, 1e-6, 1e3
"""Of the Hessian's diagonal. Close paths make it nearly singular, so even these shorten a step; only a light one leaves
a promise that can be believed, and the last leaves no step."""
_DAMPING_FACTOR = 10  # Marquardt's own
_SAME_STEP = 0.01  # of a failed step's squared length: one within a tenth of it would fail again
_ROUNDING_CELLS, _UNSEEN_BIAS = 1e-6, 1e-3
"""A bias under single precision's rounding, or with this share of the noise's variance, is not worth a new window."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """The paths of one kind, with their gains."""

    paths: Paths
    gains: Array
    energies: Array  # of each path on its own

    def __len__(self) -> int:
        return len(self.gains)

    @property
    def parameters(self) -> Array:
        return self.paths.parameters

    @property
    def fit(self) -> "Fitted":
        """Itself. Notebooks of release 1.0.1 ask for `direct.fit`."""
        return self

    @cached_property
    def signal(self) -> Array:
        return self.paths.combined(self.gains)

    @cached_property
    def top_energy(self) -> float:
        """That of the strongest path, but no more than all together have: two paths may be huge and cancel."""
        return float(min(self.energies.max(), np.vdot(self.signal, self.signal).real)) + 1e-300

    @cached_property
    def switched(self) -> Array:
        """Of each reflected path's energy, what changes with the profiles. The rest could be a direct echo's."""
        window = self.paths.window
        if self.paths.codebook.paired:
            return self.energies
        tones = unit([window.time_scale * slow_time_vector(window.scenario, -own) for own in self.parameters[:, SPEED]])
        steady = np.linalg.norm(self.paths.atoms[: len(self)] @ tones[:, :, None], axis=(1, 2)) * np.abs(self.gains)
        return np.maximum(self.energies - steady**2, 0)

    @cached_property
    def first(self) -> int:
        """The line of sight: the earliest path that is not too weak."""
        if len(self) == 1:
            return 0
        window, energies, by_ris = self.paths.window, self.energies, self.paths.by_ris
        if by_ris:  # it must come from where the user can be
            possible = allowed(
                window.scenario, self.paths.codebook, self.parameters[:, COSINES], window.cells[COSINES] / 2
            )
            energies = self.switched * (possible | ~possible.any())
        delays = self.parameters[:, DELAY] / window.cells[DELAY]
        lead, shares = delays[energies.argmax()] - delays, energies / min(self.top_energy, energies.max() + 1e-300)
        least_share, apart_cells = WEAKEST_FIRST[by_ris]
        return int(np.where(shares >= np.where(lead > apart_cells, least_share, WEAKEST_CLOSE), lead, -np.inf).argmax())

    @property
    def line_of_sight(self) -> Array:
        return self.parameters[self.first]


@lru_cache(maxsize=1024)
def _values_first(n_direct: int, n_direct_atoms: int, n_reflected: int, n_atoms: int) -> Array:
    """From each kind's paths and derivatives in turn, to all paths and then all derivatives; the frame stays last."""
    middle = n_direct_atoms + n_reflected
    return np.r_[:n_direct, n_direct_atoms:middle, n_direct:n_direct_atoms, middle : n_atoms + 1]


def _joint_gram(direct: Paths, reflected: Paths) -> Array:
    """As `Paths.gram`, for both kinds."""
    n, cross = len(direct.gram), direct.cross(reflected)
    gram = np.empty((n + len(reflected.gram), n + len(reflected.gram) + 1), complex)
    gram[:n, :n], gram[:n, n:-1], gram[:n, -1] = direct.gram[:, :-1], cross, direct.gram[:, -1]
    gram[n:, :n], gram[n:, n:] = cross.conj().T, reflected.gram
    order = _values_first(len(direct), n, len(reflected), len(gram))
    return gram.take(order[:-1], axis=0).take(order, axis=1)


class Fit:
    """The best gains for some paths, and how the misfit changes around their free parameters.

    `cost` is the residual's energy, less the frame's. After a step s, in cells, it is about
    cost - 2 gradient . s + s . hessian . s, with the gains following.
    """

    def __init__(self, groups: Sequence[Paths], noise: float) -> None:
        self.noise = noise  # per sample
        self.near: dict[Fitted, Array] = {}  # kept for `misfit`: the residual around each line of sight
        self._residuals: dict[Window, Array] = {}
        gram = groups[0].gram if len(groups) == 1 else _joint_gram(*groups)
        n_direct, n_paths = len(groups[0]), sum(map(len, groups))
        spans = slice(n_direct), slice(n_direct, None)
        self.owners = np.concatenate([kind * n_direct + paths.slots[0] for kind, paths in enumerate(groups)])
        self.cells = groups[0].window.cells[np.concatenate([paths.slots[1] for paths in groups])]

        self._of_values, beside = gram[:n_paths, :n_paths].copy(), gram[:n_paths, n_paths:]
        norms, diagonal = self._of_values.diagonal().real + 1e-200, self._of_values.reshape(-1)[:: n_paths + 1]
        for paths, span in zip(groups, spans, strict=False):  # keeps two paths from merging with huge gains that cancel
            diagonal[span] += norms[span] * paths.ridge + 1e-200
        solved = beside / diagonal if n_paths == 1 else np.linalg.solve(self._of_values, beside)
        self.gains, self._following = solved[:, -1], solved[:, :-1]
        self.cost = -float(np.vdot(beside[:, -1], self.gains).real)
        weights = self.gains[self.owners] * self.cells
        unexplained = weights.conj()[:, None] * (gram[n_paths:, n_paths:] - beside[:, :-1].conj().T @ solved)
        self.gradient, self.hessian = unexplained[:, -1].real, (unexplained[:, :-1] * weights).real
        energies = norms * np.abs(self.gains) ** 2
        self.groups = [Fitted(paths, self.gains[s], energies[s]) for paths, s in zip(groups, spans, strict=False)]

    @property
    def direct(self) -> Fitted:
        return self.groups[DIRECT]

    @property
    def reflected(self) -> Fitted:
        return self.groups[REFLECTED]

    @property
    def paths(self) -> list[Paths]:
        return [group.paths for group in self.groups]

    @property
    def observation(self) -> Observation:
        return self.direct.paths.window.observation

    def having(self, kind: int, paths: Paths) -> "Fit":
        """With other paths of one kind."""
        return Fit([*self.paths[:kind], paths, *self.paths[kind + 1 :]], self.noise)

    def moved(self, step_cells: Array) -> list[Paths]:
        step, n = step_cells * self.cells, len(self.direct.paths.slots[0])
        return [paths.moved(own) for paths, own in zip(self.paths, (step[:n], step[n:]), strict=False)]

    def on(self, observation: Observation) -> "Fit":
        """The same paths, on other samples of the frame."""
        windows = [paths.window for paths in self.paths]
        windows = [Window(observation, w.delay_s, w.reach_s, w.speed_m_s, w.speed_reach_m_s) for w in windows]
        return Fit([replace(paths, window=w) for paths, w in zip(self.paths, windows, strict=True)], self.noise)

    def residual(self, window: Window) -> Array:
        """(K, T): what the paths leave in a window."""
        if window not in self._residuals:
            own = (g.signal if g.paths.window is window else window.view(g.paths.window, g.signal) for g in self.groups)
            self._residuals[window] = window.samples - sum(own)
        return self._residuals[window]

    @cached_property
    def remainder(self) -> Observation:
        """What they leave in the whole frame."""
        return self.observation.minus(*(group.paths.window.term(group.signal) for group in self.groups))

    @cached_property
    def survey(self) -> Survey:
        return Survey.of(self.remainder)

    @cached_property
    def frame(self) -> Array:
        """(N, L): the sum of the paths."""
        lefts, rights = zip(*self.remainder.removed, strict=True)
        return product(np.concatenate(lefts).T, np.concatenate(rights))

    @property
    def _freedom(self) -> tuple[Array, Array, Array]:
        """The inverse Hessian's diagonal; each gain's own variance; and what moving the parameters adds to that."""
        moves = self._following * (self.gains[self.owners] * self.cells)
        freedom = np.linalg.inv(self.hessian + self.noise * np.eye(len(self.hessian)))
        added = np.sum((moves @ freedom) * moves.conj(), 1).real
        return freedom.diagonal(), np.linalg.inv(self._of_values).diagonal().real, added

    @property
    def variances(self) -> tuple[Array, Array]:
        """Of each free parameter and of each gain, for noise of variance one. A real parameter sees half of it."""
        of_parameters, own, added = self._freedom
        return np.abs(of_parameters) * self.cells**2 / 2, np.abs(own + added / 2)

    @property
    def removal_costs(self) -> Array:
        """To second order, what the cost would gain without each path, if all the others adapted."""
        _, own, added = self._freedom
        return np.abs(self.gains) ** 2 / np.abs(own + added)


def rewindowed(fit: Fit) -> Fit:
    """With a new window for paths that have left theirs, or the speed whose interference it undoes."""
    for kind, group in enumerate(fit.groups):
        window, (delay_s, speed_m_s) = group.paths.window, group.line_of_sight[:2].tolist()
        bias_cells = fit.observation.ici_bias_cells(delay_s, speed_m_s - window.speed_m_s)
        # A new window rounds the cost anew, which must not decide between fits of a frame without noise.
        biased = bias_cells > _ROUNDING_CELLS and bias_cells**2 * group.energies[group.first] > _UNSEEN_BIAS * fit.noise
        if biased or not window.holds(group.parameters):
            window = Window.around(fit.observation, group.parameters, speed_m_s, 0.5 if len(group) == 1 else 1.0)
            fit = fit.having(kind, replace(group.paths, window=window))
    return fit


def refine(
    fit: Fit, slack: float = 0.0, give_up_above: float = np.inf, n_steps: int = CONVERGE, rewindow: bool = True
) -> Fit:
    """Levenberg-Marquardt, until a step would gain under `CONVERGED`, or under `slack`.

    It gives up once even twice the promised gain would leave the cost above `give_up_above`.
    """
    tolerance, damping, identity = max(CONVERGED * fit.noise, slack), _FIRST_DAMPING, np.eye(len(fit.cells))
    for _ in range(n_steps):
        scaling, failed = np.abs(fit.hessian.diagonal()), np.zeros(len(identity))
        while True:
            # The noise on the diagonal holds back what the frame does not determine to within a cell.
            step = np.linalg.solve(fit.hessian + identity * (damping * scaling + fit.noise), fit.gradient)
            promise = step @ fit.gradient
            hopeless = damping < _LIGHT_DAMPING and fit.cost - 2 * promise > give_up_above
            if promise <= tolerance or damping > _MAX_DAMPING or hopeless:
                return fit
            step /= max(1.0, 2 * np.abs(step).max())  # half a cell at most, to stay in the lobe
            if (step - failed) @ (step - failed) > _SAME_STEP * (failed @ failed):
                if (trial := Fit(fit.moved(step), fit.noise)).cost < fit.cost:
                    break
                failed = step
            damping = max(_DAMPING_FACTOR * damping, _RETRY_DAMPING)
        gained, fit = fit.cost - trial.cost, rewindowed(trial) if rewindow else trial
        damping /= _DAMPING_FACTOR
        if gained <= tolerance:
            break
    return fit
