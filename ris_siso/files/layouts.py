"""Which axis of a capture's arrays is which. A shape that can be read two ways is an error, never a guess."""

from itertools import product

import numpy as np

from ..checks import Array

FRAME_LAYOUTS = ("NxL", "LxN")
# LxM is read only on request, since it would make every square MxL array ambiguous.
PROFILE_LAYOUTS = ("LxM1xM2", "M1xM2xL", "MxL", "LxM")


def _sizes(layout: str, shape: tuple[int, ...]) -> dict[str, int] | None:
    axes = layout.split("x")
    if len(axes) != len(shape):
        return None
    sizes = dict(zip(axes, shape, strict=True))
    return sizes | ({"M": sizes["M1"] * sizes["M2"]} if "M1" in sizes else {})


def choose_layouts(
    shapes: list[tuple[int, ...]], stated: dict[str, int], frame_layout: str | None, profile_layout: str | None
) -> tuple[str, str, dict[str, int]]:
    """The one way to read both arrays that agrees with each other and with the sizes the scenario states."""
    readings = []
    for layouts in product(
        [frame_layout] if frame_layout else FRAME_LAYOUTS, [profile_layout] if profile_layout else PROFILE_LAYOUTS[:3]
    ):
        first, second = map(_sizes, layouts, shapes)
        if first and second:
            sizes = first | second | stated
            if first.items() <= sizes.items() and second.items() <= sizes.items():
                readings.append((*layouts, sizes))
    if not readings:
        wanted = ", ".join(f"{axis} = {size}" for axis, size in stated.items())
        raise ValueError(
            f"Y has shape {shapes[0]} and profiles {shapes[1]}, which contradicts "
            + (f"the scenario ({wanted})" if stated else "any common number of symbols L")
            + f"; Y must be {frame_layout or 'NxL or LxN'}, and profiles "
            + (profile_layout or "LxM1xM2, M1xM2xL or MxL (for LxM, add --profiles-layout LxM)")
        )
    for i, (name, flag) in enumerate([("Y", "--y-layout"), ("profiles", "--profiles-layout")]):
        if len(options := sorted({str(reading[i]) for reading in readings})) > 1:
            raise ValueError(f"{name} of shape {shapes[i]} can be read two ways; choose {flag} {' or '.join(options)}")
    if "M1" not in readings[0][2]:
        raise ValueError(
            f"profiles of shape {shapes[1]} do not show the surface's shape; give ris_shape in the scenario"
        )
    return readings[0]


def as_profiles(values: Array, layout: str, sizes: dict[str, int]) -> Array:
    values = values if layout.startswith("L") else np.moveaxis(values, -1, 0)
    if values.ndim == 2:  # the paper's vec(Gamma): x index fastest
        return values.reshape(sizes["L"], sizes["M2"], sizes["M1"]).transpose(0, 2, 1)
    return values


def as_pilots(values: Array, frame: Array, frame_layout: str) -> Array:
    values = values.squeeze()
    if values.ndim == 0:
        return np.full(len(frame), values)
    if (
        values.ndim == 2
        and values.shape == frame.shape[::-1]
        and (frame_layout == "LxN" or values.shape != frame.shape)
    ):
        return values.T
    return values
