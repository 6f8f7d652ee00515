"""One point of an experiment, and the random draws that belong to it."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from .. import checks, geometry
from ..channel import ALL_CHANNELS
from ..checks import convert
from ..codebooks import Codebook, directional_codebook, focused_codebook, random_codebook, require_even_symbols
from ..estimators import method_names, stored_name
from ..hardware import Hardware
from ..rays import Multipath, Rays, line_of_sight, scattered_rays, scatterers_on_disc
from ..scenario import TABLE_I, Prior, Scenario, User, Vector
from . import canonical
from .plugins import Plugin, blamed, name_of, version_of

CODEBOOKS = ("directional", "random")
"""The paper's. A setting may also have "focused"."""
_STREAMS = ("codebook", "clock", "phases", "scatterers", "noise", "candidates", "elements", "radio", "pose")


def stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """The generator for one purpose and one realization (and noise draw).

    It does not depend on the setting, so all points and methods of a sweep share their random numbers.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAMS.index(purpose), *index)))


def _name_or_function(name: str, given: Any, options: tuple[str | None, ...]) -> Any:
    if callable(given):
        return given if isinstance(given, Hashable) else partial(given)  # a setting is a key
    if not (isinstance(given, str | None) and given in options):
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, or a function of your own, not {given!r:.60}")
    return given


@dataclass(frozen=True)
class Setting:
    """What is fixed at one point of a sweep.

    Each realization draws its own prior centre, codebook, path phases and scatterers, and its own clock
    bias unless one is given: uniform over 1 / df, or within the doubt of a clock that the scenario knows. Its trials
    differ only in their noise. With `method` None there are no trials, only bounds. Bounds ignore the scatterers,
    which lie on Figure 8's disc. The position and the velocity are as given, whatever the scenario says of them.

    The faults of the `hardware`'s elements are drawn for each realization, and those of its radio for each trial.
    `ris_rotation_error_deg` and `ris_position_error_m` turn and shift the true surface by that much, in a direction
    that each realization draws. Bounds and estimators know only the scenario, with the doubts that it declares.

    Three fields take a function of your own:

    - `method(frame, scenario, codebook)` returns an `Estimate` or a position. It gets its own copy of the frame.
    - `codebook(scenario, prior, rng)` returns a `Codebook` or its profiles, as `directional_codebook` does. It gets
      `paired`, `phase_bits` and `columns` as keywords only where they differ from their defaults.
    - `rays(scenario, user, rng)` returns a `Multipath`, as `line_of_sight` does. The bounds then take the gains of
      each link's earliest ray.
    """

    scenario: Scenario = TABLE_I
    position_m: Vector = (-10.0, 10.0, -10.0)
    velocity_m_s: Vector = (0.0, 0.0, 0.0)
    clock_bias_s: float | None = None
    codebook: str | Plugin = "directional"
    prior_radius_m: float = 1.0
    paired: bool = True
    phase_bits: int | None = None
    n_scatterers: int = 0
    channel: str = "wideband"
    method: str | Plugin | None = "wideband"
    direct_path: bool = True
    columns: bool = False
    hardware: Hardware = Hardware()  # noqa: RUF009 (it is frozen)
    ris_rotation_error_deg: float = 0.0
    ris_position_error_m: float = 0.0
    rays: Plugin | None = None

    def __post_init__(self) -> None:
        convert(self, checks.vector, "position_m", "velocity_m_s")
        convert(self, checks.positive, "prior_radius_m")
        convert(self, checks.positive, "ris_rotation_error_deg", "ris_position_error_m", or_zero=True)
        convert(self, checks.flag, "paired", "direct_path", "columns")
        convert(self, checks.count, "phase_bits", or_none=True)
        convert(self, checks.count, "n_scatterers", minimum=0)
        convert(self, checks.number, "clock_bias_s", or_none=True)
        convert(self, _name_or_function, "codebook", options=(*CODEBOOKS, "focused"))
        convert(self, _name_or_function, "method", options=(*method_names(), None))
        convert(self, _name_or_function, "rays", options=(None,))
        object.__setattr__(self, "method", stored_name(self.method))
        geometry.require_valid_user(self.scenario, User(self.position_m))
        checks.choice("channel", self.channel, ALL_CHANNELS)
        if self.rays and self.n_scatterers:
            raise ValueError("n_scatterers has no effect on your own rays; add them there, with scattered_rays")
        if not isinstance(self.hardware, Hardware):
            raise ValueError("hardware must be a Hardware(...)")
        if self.paired:
            require_even_symbols(self.scenario)

    def replace(self, **changes: Any) -> "Setting":
        """A copy with some of its own fields, or of its scenario's or its hardware's, changed."""
        own, *of_parts = ([field.name for field in fields(part)] for part in (self, self.scenario, self.hardware))
        for name in changes:
            if name not in (known := [*own, *of_parts[0], *of_parts[1]]):
                raise checks.unknown_name("setting", name, known)
        for part, names in zip(("scenario", "hardware"), of_parts, strict=True):
            if inner := {name: changes.pop(name) for name in names if name in changes}:
                changes[part] = replace(changes.get(part, getattr(self, part)), **inner)
        return replace(self, **changes)

    @property
    def own_code(self) -> list[Any]:
        """The user's functions and subclasses that it holds."""
        parts = zip((self, self.scenario, self.hardware), (Setting, Scenario, Hardware), strict=True)
        functions = [one for one in (self.method, self.codebook, self.rays) if callable(one)]
        return [type(part) for part, cls in parts if type(part) is not cls] + functions

    @property
    def unversioned(self) -> list[str]:
        """The names of those that no store could tell from other code. A subclass is always one."""
        return [name_of(code) for code in self.own_code if isinstance(code, type) or version_of(code) is None]

    def to_json(self) -> str:
        return canonical.to_json(self)

    @classmethod
    def from_json(cls, text: str) -> "Setting":
        return canonical.from_json(cls, text)

    def draw_user(self, seed: int, realization: int) -> User:
        scenario, rng = self.scenario, stream(seed, "clock", realization)
        if scenario.known_clock_bias_s is None:
            bias_s = rng.random() / scenario.subcarrier_spacing_hz
        else:
            bias_s = rng.normal(scenario.known_clock_bias_s, scenario.known_clock_std_s)
        return User(self.position_m, self.velocity_m_s, bias_s if self.clock_bias_s is None else self.clock_bias_s)

    @property
    def for_any_method(self) -> "Setting":
        """Equal for settings that share their frames. A subclass's draws may depend on the method too."""
        return self.replace(method=None) if type(self) is Setting else self

    @property
    def codebook_identity(self) -> tuple[Any, ...]:
        """Equal for settings whose `draw_codebook` is."""
        s = self.scenario
        if any(isinstance(code, type) or code is self.codebook for code in self.own_code):  # it may read anything
            return (self.for_any_method,)
        shared = s.n_symbols, s.ris_shape, self.paired, self.phase_bits, self.columns, self.codebook
        if self.codebook == "random":
            return shared
        pose = s.bs_position_m, s.ris_position_m, s.ris_rotation
        return *shared, *pose, s.wavelength_m, s.element_spacing_m, self.position_m, self.prior_radius_m

    def draw_codebook(self, seed: int, realization: int) -> Codebook:
        rng = stream(seed, "codebook", realization)
        options: dict[str, Any] = {"paired": self.paired, "phase_bits": self.phase_bits, "columns": self.columns}
        if self.codebook == "random":
            return random_codebook(self.scenario, rng, **options)
        prior = Prior.around(self.position_m, self.prior_radius_m, rng)
        if not callable(self.codebook):
            aimed = directional_codebook if self.codebook == "directional" else focused_codebook
            return aimed(self.scenario, prior, rng, **options)
        with blamed("codebook", self.codebook):
            changed = {name: value for name, value in options.items() if value != getattr(Setting, name)}
            made = self.codebook(self.scenario, prior, rng, **changed)
            made = made if isinstance(made, Codebook) else Codebook(made, prior)
            made.require_fit(self.scenario)
        return made

    def draw_scenario(self, seed: int, realization: int) -> Scenario:
        """The true one, with the surface where it really hangs."""
        if not (self.ris_rotation_error_deg or self.ris_position_error_m):
            return self.scenario
        axis, heading = geometry.unit(stream(seed, "pose", realization).standard_normal((2, 3)))
        return geometry.displaced(
            self.scenario, self.ris_rotation_error_deg * axis, self.ris_position_error_m * heading
        )

    def draw_rays(self, seed: int, realization: int) -> Multipath:
        scenario, user = self.draw_scenario(seed, realization), self.draw_user(seed, realization)
        rng = stream(seed, "phases", realization)
        if self.rays:
            with blamed("rays", self.rays):
                rays = self.rays(scenario, user, rng)
                if not (isinstance(rays, Multipath) and all(isinstance(link, Rays) for link in rays)):
                    raise ValueError(f"it returned a {type(rays).__name__}, not a Multipath of three Rays")
            rays = rays._replace(bs_user=rays.bs_user[rays.bs_user.delay_s.argsort(kind="stable")])
        elif self.n_scatterers:
            scatterers_m = scatterers_on_disc(self.n_scatterers, stream(seed, "scatterers", realization))
            rays = scattered_rays(scenario, user, scatterers_m, rng)
        else:
            rays = line_of_sight(scenario, user, rng)
        return rays if self.direct_path else rays._replace(bs_user=rays.bs_user[1:])
