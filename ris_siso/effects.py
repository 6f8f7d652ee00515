"""What each model of the channel includes. Code asks for the effect that it needs, never for a model's name."""

from typing import NamedTuple

from . import checks


class Effects(NamedTuple):
    """Each model adds one effect to the model before it."""

    motion: bool = False  # the Doppler shift, and the interference between subcarriers that it causes
    wideband: bool = False  # beam squint, and delays that drift during the frame
    curvature: bool = False  # the true wavefront, and directions that turn as the user moves


EFFECTS = {
    "static": Effects(),
    "narrowband": Effects(motion=True),
    "wideband": Effects(motion=True, wideband=True),
    "spherical": Effects(motion=True, wideband=True, curvature=True),
}


def effects(channel: str) -> Effects:
    checks.choice("channel", channel, EFFECTS)
    return EFFECTS[channel]
