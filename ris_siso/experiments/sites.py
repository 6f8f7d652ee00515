"""One frame for each user of a site whose rays are given: a ray-traced factory, or an image-method room."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..bounds import error_bounds
from ..channel import simulate
from ..estimators import METHODS, locate
from ..files.ray_files import read_site
from ..parallel import map_on_cores
from ..rays import Multipath
from ..scenario import Scenario, User
from .setting import CODEBOOKS, Setting, stream
from .store import provenance

_COLUMNS = (
    "position_error_m",
    "reliable",
    "n_direct_echoes",
    "n_reflected_echoes",
    "position_bound_m",
    "expected_error_m",
)


def factory(folder: str | Path) -> tuple[Scenario, list[User], list[Multipath]]:
    """The factory of Bayraktar et al.: Table I at 60 GHz, with the surface facing -y and users at rest."""
    site = read_site(folder)
    scenario = Scenario(
        carrier_hz=60e9,
        bs_position_m=site.bs_position_m,
        ris_position_m=site.ris_position_m,
        ris_rotation=np.diag([-1, -1, 1]),
    )
    return scenario, [User(position_m) for position_m in site.user_positions_m], site.rays


def _one_user(setting: Setting, rays: Multipath, seed: int, index: int) -> list[list[float]]:
    scenario, user = setting.scenario, setting.draw_user(seed, index)
    codebook = setting.draw_codebook(seed, index)
    frame = simulate(scenario, codebook, user, stream(seed, "noise", index, 0), setting.channel, rays=rays)
    peb_m = error_bounds(scenario, codebook, user, setting.channel, rays=rays).position_m
    return [
        [
            float(np.linalg.norm(e.position_m - user.position_m)),
            e.reliable,
            e.n_direct_echoes or 0,
            e.n_reflected_echoes or 0,
            peb_m,
            np.nan if e.position_covariance_m2 is None else np.sqrt(e.position_covariance_m2.trace()),
        ]
        for e in (locate(frame, scenario, codebook, method) for method in METHODS)
    ]


def locate_users(
    scenario: Scenario,
    users: Sequence[User],
    rays: Sequence[Multipath],
    *,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = True,
    channel: str = "wideband",
) -> xr.Dataset:
    """Errors by user, codebook and estimator. Each user draws its own clock bias, prior, codebook and noise.

    `position_bound_m` is the PEB that the user would have without the echoes. `expected_error_m` is what
    the wideband estimator's own covariance predicts.
    """
    cases = [
        (Setting(scenario, user.position_m, user.velocity_m_s, codebook=kind, channel=channel), own_rays, seed, index)
        for index, (user, own_rays) in enumerate(zip(users, rays, strict=True))
        for kind in CODEBOOKS
    ]
    rows = map_on_cores(_one_user, cases, workers, progress)
    table = np.reshape(rows, (len(users), len(CODEBOOKS), len(METHODS), len(_COLUMNS)))
    return xr.Dataset(
        {name: (("user", "codebook", "estimator"), table[..., i]) for i, name in enumerate(_COLUMNS)},
        {"codebook": list(CODEBOOKS), "estimator": list(METHODS)},
        provenance(seed, METHODS),
    )
