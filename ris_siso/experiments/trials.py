"""The unit of work: some settings, one realization, some noise draws."""

import time
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .. import geometry
from ..bounds import error_bounds
from ..channel import draw_noise, paths_from_rays, render
from ..checks import Array
from ..codebooks import Codebook
from ..effects import effects
from ..estimators import Estimate, locate
from ..hardware import Hardware
from ..misspecified import misspecified_bounds
from ..rays import Multipath
from ..scenario import Scenario, User
from .plugins import PluginError, as_estimate, blamed
from .setting import Setting, stream

PER_TRIAL = ("position_error_m", "clock_error_s", "velocity_error_m_s", "squared_mahalanobis", "reliable")
PER_REALIZATION = ("position_bound_m", "clock_bound_s", "velocity_bound_m_s", "position_bias_m", "predicted_error_m")


class Job(NamedTuple):
    setting: Setting
    draws: tuple[int, ...]  # ascending
    with_bounds: bool


class Task(NamedTuple):
    seed: int
    realization: int
    jobs: tuple[Job, ...]


class Outcome(NamedTuple):
    job: Job
    realization: int
    trials: Array  # (draws, PER_TRIAL)
    bounds: Array | None  # (PER_REALIZATION,)
    cpu_seconds: float


def score(estimate: Estimate, scenario: Scenario, user: User, n_velocity_axes: int = 2) -> tuple[float, ...]:
    """`PER_TRIAL` of one estimate. The velocity error is by default the horizontal one."""
    error_m = estimate.position_m - user.position_m
    covariance_m2 = estimate.position_covariance_m2
    squared_mahalanobis = np.nan
    if covariance_m2 is not None and np.isfinite(covariance_m2).all():
        squared_mahalanobis = error_m @ np.linalg.pinv(covariance_m2, hermitian=True) @ error_m
    return (
        float(np.linalg.norm(error_m)),
        abs(float(geometry.wrap(estimate.clock_bias_s - user.clock_bias_s, 1 / scenario.subcarrier_spacing_hz))),
        geometry.distance(estimate.velocity_m_s[:n_velocity_axes], user.velocity_m_s[:n_velocity_axes]),
        min(squared_mahalanobis, 1e30),
        estimate.reliable,
    )


class _Realization:
    """What the jobs of a task have in common, each thing made once."""

    def __init__(self, seed: int, index: int) -> None:
        self.key = seed, index
        self._codebooks: dict[object, Codebook] = {}
        self._frames: dict[Setting, Array] = {}
        self._rays: dict[Setting, Multipath] = {}
        self._bounds: dict[Setting, list[float]] = {}

    def codebook(self, setting: Setting) -> Codebook:
        if setting.codebook_identity not in self._codebooks:
            self._codebooks[setting.codebook_identity] = setting.draw_codebook(*self.key)
        return self._codebooks[setting.codebook_identity]

    def rays(self, setting: Setting) -> Multipath:
        if setting not in self._rays:
            self._rays[setting] = setting.draw_rays(*self.key)
        return self._rays[setting]

    def clean_frame(self, setting: Setting) -> Array:
        setting = setting.for_any_method
        if setting not in self._frames:
            scenario, hardware = setting.draw_scenario(*self.key), setting.hardware
            paths = paths_from_rays(scenario, setting.draw_user(*self.key), self.rays(setting), setting.channel)
            shown = hardware.surface(self.codebook(setting), stream(self.key[0], "elements", self.key[1]))
            self._frames[setting] = render(scenario, shown, paths, setting.channel, None, hardware.oscillator_ppm)
        return self._frames[setting]

    def bounds(self, setting: Setting) -> Array:
        system = setting.scenario, self.codebook(setting), setting.draw_user(*self.key)
        shared = setting.for_any_method
        if shared not in self._bounds:
            rays = self.rays(shared) if setting.rays else None
            direct_path = setting.direct_path and (rays is None or bool(rays.bs_user.gain.any()))
            with blamed("rays", setting.rays) if setting.rays else nullcontext():
                bounds = error_bounds(*system, setting.channel, rays=rays, direct_path=direct_path)
            self._bounds[shared] = [bounds.position_m, bounds.clock_bias_s, bounds.velocity_m_s]
        prediction = [np.nan, np.nan]
        ideal = setting.direct_path and not (setting.n_scatterers or setting.rays) and setting.hardware == Hardware()
        ideal = ideal and setting.draw_scenario(*self.key) is setting.scenario
        if ideal and (setting.method, setting.channel) == ("paper", "wideband"):
            mismatch = misspecified_bounds(*system, stream(self.key[0], "phases", self.key[1]))
            prediction = [float(np.linalg.norm(mismatch.bias_m)), mismatch.paper_rmse_m]
        return np.array(self._bounds[shared] + prediction)


class InterruptedTaskError(PluginError):
    """Its arguments are the cause, the place of the setting, the trial in words, and the outcomes so far."""


def run_task(task: Task) -> list[Outcome]:
    """Run on one thread, which is faster beside other workers and gives the same digits in all of them."""
    run = _Run(task)
    with threadpool_limits(1):
        try:
            run.all_jobs()
        except PluginError as error:
            trial = f"realization {task.realization}" + ("" if run.draw is None else f", draw {run.draw}")
            raise InterruptedTaskError(str(error), run.places[run.at], trial, run.outcomes()) from error.__cause__
    return run.outcomes()


class _Run:
    """A task while it runs, and the job and the draw that it has come to."""

    def __init__(self, task: Task) -> None:
        self.task, self.realization = task, _Realization(task.seed, task.realization)
        self.metrics = getattr(task, "metrics", ())  # an `OwnTask` has these two
        self.places = getattr(task, "places", [job.setting for job in task.jobs])
        self.bounds: dict[int, Array] = {}
        self.scores: list[list[tuple[float, ...]]] = [[] for _ in task.jobs]
        self.seconds, self._last_s, self.at = np.zeros(len(task.jobs)), time.process_time(), 0
        self.draw: int | None = None

    def _charge(self, jobs: int | list[int]) -> None:
        previous_s, self._last_s = self._last_s, time.process_time()
        self.seconds[jobs] += (self._last_s - previous_s) / np.size(jobs)

    def all_jobs(self) -> None:
        jobs = self.task.jobs
        for self.at, job in enumerate(jobs):
            if job.with_bounds:
                self.bounds[self.at] = self.realization.bounds(job.setting)
            if job.draws:
                self.realization.clean_frame(job.setting)
            self._charge(self.at)
        for n_symbols in {job.setting.scenario.n_symbols for job in jobs if job.draws}:
            alike = [i for i, job in enumerate(jobs) if job.draws and job.setting.scenario.n_symbols == n_symbols]
            self._trials({i: jobs[i] for i in alike})

    def _trials(self, jobs: dict[int, Job]) -> None:
        """Of jobs whose frames are equally long, so that they share their noise."""
        realization = self.realization
        clean = {i: realization.clean_frame(job.setting) for i, job in jobs.items()}
        codebooks = {i: realization.codebook(job.setting) for i, job in jobs.items()}
        users = {i: job.setting.draw_user(*realization.key) for i, job in jobs.items()}
        buffer = np.empty(max(frame.shape for frame in clean.values()), np.complex64)
        for i, job in jobs.items():
            if callable(job.setting.method):  # with what the estimators cache in it, which it could overwrite
                codebooks[i] = Codebook(codebooks[i].profiles, codebooks[i].prior)
        for self.draw in sorted({draw for job in jobs.values() for draw in job.draws}):
            due, key = [i for i, job in jobs.items() if self.draw in job.draws], (self.task.realization, self.draw)
            noise = draw_noise((len(buffer), clean[due[0]].shape[1]), stream(self.task.seed, "noise", *key))
            self._charge(due)
            for self.at in due:
                setting, radio = jobs[self.at].setting, stream(self.task.seed, "radio", *key)
                received = setting.hardware.receive(clean[self.at], setting.scenario, radio)
                frame = np.add(received, noise[: len(received)], out=buffer[: len(received)])
                self.scores[self.at].append(self._trial(setting, frame, codebooks[self.at], users[self.at]))
                self._charge(self.at)

    def _trial(self, setting: Setting, frame: Array, codebook: Codebook, user: User) -> tuple[float, ...]:
        if callable(setting.method):
            with blamed("estimator", setting.method):
                estimate = as_estimate(setting.method(frame.copy(), setting.scenario, codebook))
        else:
            estimate = locate(frame, setting.scenario, codebook, str(setting.method))
        row = score(estimate, setting.scenario, user, 3 if effects(setting.channel).curvature else 2)
        for metric in self.metrics:
            with blamed("metric", metric):
                value = np.asarray(metric(estimate, user))
                if value.shape or value.dtype.kind not in "biuf":
                    raise ValueError(f"it returned {value.tolist()!r:.60}, not one real number")
            row += (float(value),)
        return row

    def outcomes(self) -> list[Outcome]:
        """Of all that is done."""
        return [
            Outcome(
                Job(self.places[i], job.draws[: len(self.scores[i])], i in self.bounds),
                self.task.realization,
                np.reshape(self.scores[i], (-1, len(PER_TRIAL) + len(self.metrics))),
                self.bounds.get(i),
                self.seconds[i],
            )
            for i, job in enumerate(self.task.jobs)
        ]
