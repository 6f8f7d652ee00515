"""How a file's numbers differ from ours, as its user states it, and turning them into ours."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from .layouts import AXIS_ORDERS, FRAME_AXES

PROFILE_UNITS = ("coefficients", "radians", "degrees", "turns", "states")
SUBCARRIER_ORDERS = ("rising", "fft")
CONJUGATES = ("none", "frame", "profiles", "pilots")


@dataclass(frozen=True, eq=False)
class Conventions:
    """What a capture cannot say of itself. Each field is a flag of `ris-siso locate`.

    A field that is left at None means our own convention, which `locate_capture` then checks against the frame.
    """

    profiles_as: str | None = None
    """The profiles are "coefficients", phases in "radians", "degrees" or "turns", or a controller's "states"."""
    phase_bits: int | None = None
    """State k is a phase of k / 2^phase_bits turns. By default, the fewest bits that hold the highest state."""
    conjugate: tuple[str, ...] | None = None
    """Which of "frame", "profiles" and "pilots" have the other sign convention, or "none"."""
    subcarrier_order: str | None = None
    """Either "rising", or "fft" if the carrier comes first."""
    centre_gap: int | None = None
    """How many subcarriers at the centre are missing from the arrays."""
    guard: tuple[int, int] | None = None
    """How many subcarriers at the lower and the upper edge hold no signal. By default they are detected."""
    response: Any = None
    """The receiver's complex gain for each row of the frame, a file that holds it, or "flat"."""
    reference: Any = None
    """A capture, or an analyser's sweep, from which to measure that response."""
    frame_axis: str | None = None
    """Whether a recording's frames are counted on its "first" or its "last" axis."""
    axis_order: str | None = None
    """For plain HDF5: "numpy" if it was written rows first, and "matlab" if columns first."""
    s_parameter: str | None = None
    """Which trace of an analyser's files is the channel, such as "S43". By default S21, or the only transmission."""
    band_hz: tuple[float, float] | None = None
    """The part of an analyser's sweeps to use, both edges included. Its flag is `--band`."""
    ignore: Any = ()
    """Names of files in a folder of sweeps that do not belong, or patterns such as "*error*"."""
    profile_shift: int | None = None
    """By how many symbols the profiles came late: symbol l was taken under profile l - shift. It may be negative."""
    iq_imbalance: complex | None = None
    """The gain with which the receiver adds to each subcarrier the conjugate of its mirror image."""
    iq_mirror: float | None = None
    """The subcarrier about which it mirrors, counted from zero; it may end in .5. By default N // 2, as in an FFT."""

    def __post_init__(self) -> None:
        for name, options in [
            ("profiles_as", PROFILE_UNITS),
            ("subcarrier_order", SUBCARRIER_ORDERS),
            ("frame_axis", FRAME_AXES),
            ("axis_order", AXIS_ORDERS),
        ]:
            checks.choice(name, getattr(self, name), (*options, None))
        if self.conjugate is not None:
            parts = (self.conjugate,) if isinstance(self.conjugate, str) else tuple(self.conjugate)
            for part in parts:
                checks.choice("conjugate", part, CONJUGATES)
            object.__setattr__(self, "conjugate", parts)
        if self.phase_bits is not None and (
            self.profiles_as != "states" or checks.count("phase_bits", self.phase_bits) > 32
        ):
            raise ValueError("--phase-bits is at most 32, and goes with --profiles-as states")
        if self.centre_gap is not None:
            object.__setattr__(self, "centre_gap", checks.count("centre_gap", self.centre_gap, 0))
        if self.guard is not None:
            counts = checks.real_array("guard", self.guard, (2,))
            object.__setattr__(self, "guard", tuple(checks.count("guard", n, 0) for n in counts))
        if self.response is not None and self.reference is not None:
            raise ValueError("give --response or --reference, not both")
        if self.s_parameter is not None and not isinstance(self.s_parameter, str):
            raise ValueError(f'--s-parameter must be a name such as "S21", not {self.s_parameter!r}')
        if self.band_hz is not None:
            low_hz, high_hz = checks.real_array("band_hz", self.band_hz, (2,)).tolist()
            if low_hz >= high_hz:
                raise ValueError("--band takes the lowest frequency and then the highest, in hertz, as in 3.4e9 3.6e9")
            object.__setattr__(self, "band_hz", (low_hz, high_hz))
        if self.profile_shift is not None:
            object.__setattr__(self, "profile_shift", checks.count("profile_shift", self.profile_shift, -(2**26)))
        gain = checks.complex_array("iq_imbalance", self.iq_imbalance or 0)
        if gain.ndim or abs(gain) >= 1:
            raise ValueError("--iq-imbalance is the image's complex gain, below one in size, as in 0.04+0.03j")
        if self.iq_mirror is not None and (not gain or checks.positive("iq_mirror", self.iq_mirror) % 0.5):
            raise ValueError(
                "--iq-mirror is a subcarrier's number, or halfway between two, and goes with --iq-imbalance"
            )
        patterns = (self.ignore,) if isinstance(self.ignore, str | Path) else self.ignore or ()
        object.__setattr__(self, "ignore", tuple(Path(pattern).name for pattern in patterns))

    def signed(self, part: str, values: Array) -> Array:
        return values.conj() if part in (self.conjugate or ()) else values

    def arranged(self, rows: Array) -> Array:
        """An array whose first axis runs over the file's subcarriers, on our full and rising grid."""
        gap = self.centre_gap or 0
        if gap > len(rows):
            raise ValueError(f"--centre-gap {gap} is more than the {len(rows)} subcarriers that are there")
        n_below = (len(rows) + gap) // 2 - gap // 2
        rows = np.roll(rows, n_below, axis=0) if self.subcarrier_order == "fft" else rows
        return np.insert(rows, [n_below] * gap, 0, axis=0) if gap else rows

    def coefficients(self, profiles: Array) -> Array:
        """The profiles as reflection coefficients."""
        if self.profiles_as is None and not np.iscomplexobj(profiles):
            unit = likely_unit(profiles)
            if unit and np.abs(profiles).max() > 1:  # the others may be coefficients, and the frame will tell
                raise ValueError(
                    f"profiles are real numbers from {profiles.min():.3g} to {profiles.max():.3g}, which look like "
                    f"phases, not coefficients; add --profiles-as {unit} (or another of {', '.join(PROFILE_UNITS)})"
                )
        if self.profiles_as in (None, "coefficients"):
            return self.signed("profiles", profiles)
        if profiles.imag.any():
            raise ValueError(f"profiles are complex, so they are not {self.profiles_as}; leave out --profiles-as")
        values = profiles.real.astype(float)
        per_turn = {"radians": 2 * np.pi, "degrees": 360.0}.get(self.profiles_as, 1.0)
        if self.profiles_as == "states":  # counting from one instead of zero only turns all phases alike
            per_turn = 2 ** (self.phase_bits or max(int(np.ptp(values)).bit_length(), 1))
            if (values % 1).any() or np.ptp(values) >= per_turn:
                raise ValueError(
                    f"profiles are not {per_turn} whole-numbered states; check --profiles-as and --phase-bits"
                )
        return self.signed("profiles", np.exp(2j * np.pi * values / per_turn).astype(np.complex64))


def mirrored(frame: Array, mirror: float) -> Array:
    """With each row swapped for the one that lies as far on the other side of row `mirror`."""
    return frame[(round(2 * mirror) - np.arange(len(frame))) % len(frame)]


def without_image(frame: Array, gain: complex, mirror: float | None = None) -> Array:
    """The frame before an IQ imbalance. What was blank stays so, and a few rows whose mirror is blank join it."""
    image = mirrored(frame, len(frame) // 2 if mirror is None else mirror).conj()
    lone = frame.any(axis=1) & ~image.any(axis=1)
    kept = (frame != 0) & ~(lone & (lone.sum() < frame.any(axis=1).sum() / 2))[:, None]
    return (frame - complex(gain) * image) * kept / (1 - abs(complex(gain)) ** 2)


def likely_unit(profiles: Array) -> str | None:
    """What profiles hold, if they are real and more than the two signs of a 1-bit surface."""
    if profiles[0].imag.any() or profiles.imag.any():
        return None
    values = np.unique(profiles.real).astype(float)
    sizes = np.abs(values[values != 0])
    if not len(sizes) or (
        values[0] < 0 and np.ptp(sizes) <= 1e-6 * sizes.max() and values[-1] > 0 and (0 not in values or sizes[0] <= 1)
    ):
        return None
    if not (values % 1).any() and np.ptp(values) < 256 and (values % 45).any():
        return "states"
    if sizes.max() <= 1:
        return "turns"
    return "degrees" if sizes.max() > 4 * np.pi and np.ptp(values) <= 720 else "radians"
