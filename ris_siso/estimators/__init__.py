"""From a received frame to the user's position, clock bias and velocity."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .. import checks
from ..checks import Array
from ..codebooks import Codebook
from ..measurement import Measurement
from ..scenario import Scenario
from . import likelihood, paper
from .estimate import Estimate
from .observation import Observation, listed, observe

METHODS: dict[str, Callable[[Observation, Codebook], Estimate]] = {
    "wideband": likelihood.estimate,
    "paper": paper.estimate,
}


def method_names() -> tuple[str, ...]:
    """What a user may write. A program may add to `METHODS` at any time."""
    return ("likelihood", *METHODS)


def stored_name(method: Any) -> Any:
    """The entry of `METHODS` that a name means. Results are stored under that."""
    return "wideband" if method == "likelihood" else method


def measure(
    frame: Array, scenario: Scenario, codebook: Codebook, *, pilots: Array | None = None, model: str | None = None
) -> Measurement:
    """Stage one of our estimator alone: the paths of a frame, with their uncertainty. The arguments are `locate`'s."""
    checks.choice("model", model, (*likelihood.MODELS, None))
    observation = observe(frame, scenario, pilots)
    codebook.require_fit(scenario)
    return likelihood.measure(observation, codebook, model)


def locate(
    frame: Array,
    scenario: Scenario,
    codebook: Codebook,
    method: str = "wideband",
    *,
    pilots: Array | None = None,
    model: str | None = None,
) -> Estimate:
    """Estimate the user's state from one (N, L) frame of any scale.

    "likelihood", also called "wideband", is our maximum-likelihood estimator. It takes any profiles, resolves echoes,
    needs no direct path if the wavefront's curvature gives the range, survives an unsteady oscillator, and reports
    covariances. It fits whichever `model` suits the frame, unless one is named: "spherical", or the paper's "wideband"
    or "narrowband" plane waves. It uses what the scenario knows of the user, and its `ris_response`.
    "paper" is Algorithms 1-8, which use neither and need profiles in +/- pairs.
    Both find radial speeds up to lambda / (4 Tsym).
    `pilots` is (N,) or (N, L), ones by default; a zero marks a resource element that is not used. Subcarriers and
    symbols that hold only zeros are left out too, and `notes` names them.
    """
    checks.choice("method", method, method_names())
    method = stored_name(method)
    checks.choice("model", model, (*likelihood.MODELS, None) if method == "wideband" else ("narrowband", None))
    observation = observe(frame, scenario, pilots, every_symbol=method == "paper")
    codebook.require_fit(scenario)
    if method == "wideband" and model is not None:
        estimate = likelihood.estimate(observation, codebook, model)
    else:
        estimate = METHODS[method](observation, codebook)
    left_out = zip(("subcarrier", "symbol"), observation.silent, strict=True)
    notes = tuple(f"no usable signal in {listed(kind, indices)}" for kind, indices in left_out if indices)
    return replace(estimate, notes=notes) if notes else estimate
