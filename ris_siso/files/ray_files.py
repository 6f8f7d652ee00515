"""Ray lists in the format of the factory data of Bayraktar et al. (see the book's file reference)."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..rays import Multipath, Rays
from .text import FileError, blaming, read_text

_SENT_DBM = 30.0
_MAX_EMPTY_LISTS = 10_000
_FROM_ZENITH = "elevations must count up from the horizon, not down from the zenith; write 90 minus each of them"


class RayTracedSite(NamedTuple):
    bs_position_m: Array
    ris_position_m: Array
    user_positions_m: Array  # (users, 3)
    rays: list[Multipath]  # one for each user


def _numbers(line: str) -> list[float] | None:
    try:
        return [float(word) for word in line.replace(", ", " ").split()]
    except ValueError:
        return None


def _blocks(path: Path, n_columns: int) -> list[Array]:
    """The tables between `<ue>` lines. A title above the first row is skipped."""
    blocks: list[list[list[float]]] = [[]]
    n_empty = 0
    with blaming(path):
        for number, line in enumerate(read_text(path).split("\n"), 1):
            row = _numbers(line)
            if line.strip().lower() == "<ue>":
                n_empty += not blocks[-1]
                if n_empty > _MAX_EMPTY_LISTS:
                    raise ValueError(f"its users without any ray are beyond the limit of {_MAX_EMPTY_LISTS:,}")
                blocks.append([])
            elif row is None and blocks == [[]] and line.lstrip()[0] not in "+-.0123456789":
                continue
            elif row is None or (row and (len(row) != n_columns or not np.isfinite(row).all())):
                raise ValueError(f"line {number} must hold {n_columns} finite numbers, not {line.strip()[:80]!r}")
            elif row:
                blocks[-1].append(row)
        if not any(blocks):
            raise ValueError("the file holds no numbers")
    return [np.reshape(block, (-1, n_columns)) for block in blocks]


def _direction(azimuth_deg: Array, elevation_deg: Array) -> Array:
    """Elevation is from the horizon here, unlike the paper's."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], 1)


def read_rays(path: str | Path) -> list[Rays]:
    """One link's rays for each user in a file."""
    result = []
    with blaming(path):
        for phase_deg, delay_s, power_dbm, *angles_deg in (block.T for block in _blocks(Path(path), 7)):
            if (steepest_deg := np.abs(angles_deg[1::2]).max(initial=0)) > 90.01:
                raise ValueError(f"it holds an elevation of {steepest_deg:.4g} degrees; {_FROM_ZENITH}")
            gain = 10 ** (np.minimum(power_dbm - _SENT_DBM, 300) / 20) * np.exp(1j * np.radians(phase_deg))
            result.append(Rays(gain, delay_s, _direction(*angles_deg[2:]), _direction(*angles_deg[:2])))
    return result


def read_site(folder: str | Path) -> RayTracedSite:
    """A folder of `AP_pos.txt`, `RIS_pos.txt`, `UE_pos.txt`, `Info_BM.txt`, `Info_BR.txt` and `Info_RM.txt`."""
    folder = Path(folder)

    def exactly(n_items: int, items: list[Rays], name: str) -> list[Rays]:
        if len(items) == n_items + 1 and not len(items[-1]):  # a closing <ue>
            items = items[:-1]
        with blaming(folder / name):
            if len(items) != n_items:
                raise ValueError(f"it holds {len(items)} lists of rays where {n_items} are needed")
        return items

    bs_m, ris_m, users_m = (np.concatenate(_blocks(folder / f"{name}_pos.txt", 3)) for name in ("AP", "RIS", "UE"))
    with blaming(folder):
        if len(bs_m) != 1 or len(ris_m) != 1:
            raise ValueError("AP_pos.txt and RIS_pos.txt must each hold one position")
    (bs_ris,), bs_user, ris_user = (
        exactly(n_items, read_rays(folder / name), name)
        for name, n_items in [("Info_BR.txt", 1), ("Info_BM.txt", len(users_m)), ("Info_RM.txt", len(users_m))]
    )
    # Level rays are at 90 degrees from the zenith, which is a possible elevation too.
    link_m = (bs_m - ris_m)[0]
    vertical = len(bs_ris) and np.abs([bs_ris.departure, bs_ris.arrival])[..., 2].min() > 0.9999
    if vertical and abs(link_m[2]) < np.linalg.norm(link_m[:2]):
        raise FileError(f"{folder / 'Info_BR.txt'}: its rays are all vertical, unlike the link; {_FROM_ZENITH}")
    rays = [Multipath(direct, bs_ris, onward) for direct, onward in zip(bs_user, ris_user, strict=True)]
    return RayTracedSite(bs_m[0], ris_m[0], users_m, rays)
