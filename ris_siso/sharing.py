"""What several frames of one user have in common: the user, its clock, and each surface's errors of pose."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import checks, state
from .checks import Array
from .scenario import KNOWN, Scenario
from .state import CLOCK, N_STATE, OSCILLATOR, POSE, POSITION, VELOCITY, Unknowns

_EXACT_POSE = dict.fromkeys(("ris_rotation_std_deg", "ris_position_std_m", "ris_delay_std_s"), 0.0)


def frame_starts(times_s: Any, n_frames: int) -> Array:
    """`times_s` as seconds after the first that is listed; all zero if there are none."""
    times_s = np.zeros(n_frames) if times_s is None else checks.real_array("times_s", times_s, (n_frames,))
    return times_s - times_s[0]


def surface_of(scenario: Scenario) -> tuple[Any, ...]:
    """Equal for scenarios that describe one surface, whatever their radios."""
    return scenario.ris_position_m, scenario.ris_rotation


def user_facts(scenarios: Sequence[Scenario]) -> Scenario:
    """The first scenario without its doubt of pose, and with each fact of the user from the one that is surest."""
    known: dict[str, Any] = {"at_rest": any(one.at_rest for one in scenarios)}
    for value, doubt in KNOWN.items():
        if told := [one for one in scenarios if getattr(one, value) is not None]:
            surest = min(told, key=lambda one: getattr(one, doubt))
            known |= {value: getattr(surest, value), doubt: getattr(surest, doubt)}
            if value == "known_clock_bias_s":  # its eighth row scales the clock's doubt
                known["ris_pose_covariance"] = surest.ris_pose_covariance
    known["oscillator_std_ppm"] = max(one.oscillator_std_ppm for one in scenarios)
    return scenarios[0].replace(**known, **_EXACT_POSE)


def _pose_given_clock(scenario: Scenario) -> tuple[Array, Array]:
    """How a calibrated pose follows the error of its known clock, (15,), and the (15, n) doubt that then remains."""
    doubt = state.declared_doubt(scenario)
    doubt = doubt[:, doubt[POSE].any(axis=0) | (doubt[CLOCK] != 0)]
    follows = doubt @ doubt[CLOCK] / (doubt[CLOCK] @ doubt[CLOCK] + 1e-300)
    doubt -= np.outer(follows, doubt[CLOCK])
    follows[CLOCK] = doubt[CLOCK] = 0
    return follows, doubt[:, doubt.any(axis=0)]


def frame_unknowns(user: Unknowns, scenarios: Sequence[Scenario], starts_s: Sequence[float] | Array) -> list[Unknowns]:
    """The state at the start of each frame, from the `user`'s unknowns at time zero and those of the frame's surface.

    The user keeps its velocity, and its clock keeps its rate. A surface's doubt is that of its first frame.
    """
    poses: dict[object, tuple[str, float, Array, Array]] = {}
    result = []
    for scenario, start_s in zip(scenarios, starts_s, strict=True):
        if (surface := surface_of(scenario)) not in poses:
            clock_m = scenario.light_speed_m_s * (scenario.known_clock_bias_s or 0.0)
            poses[surface] = f"pose {len(poses)}", clock_m, *_pose_given_clock(scenario)
        name, clock_m, follows, doubt = poses[surface]
        onward = np.eye(N_STATE)
        onward[POSITION, VELOCITY], onward[CLOCK, OSCILLATOR] = start_s * np.eye(3), start_s
        onward[:, CLOCK] += follows
        pose = {name: doubt} if doubt.size else {}
        axes = {name: onward @ own for name, own in user.axes.items()} | pose
        result.append(Unknowns(onward @ user.known - follows * clock_m, axes, (*user.doubted, *pose)))
    return result
