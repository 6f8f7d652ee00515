"""The flags that say what is known of the user and the surface, in place of the scenario file's keys."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import Any

from ..scenario import Scenario

_NUMBERS = {
    "known_clock_bias_s": ("--known-clock-bias", "SECONDS", "both ends share a clock, with this delay between them"),
    "known_clock_std_s": ("--known-clock-std", "SECONDS", "the doubt of that delay"),
    "known_height_m": ("--known-height", "METRES", "the user's global z"),
    "known_height_std_m": ("--known-height-std", "METRES", "the doubt of that height"),
}


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what is known; these override the scenario").add_argument
    add("--at-rest", action=BooleanOptionalAction, help="the user stands still")
    for name, (flag, unit, text) in _NUMBERS.items():
        add(flag, dest=name, type=float, metavar=unit, help=text)
    add(
        "--ris-response",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="the surface's gains over the band: an array of one or two rows, or a sweep, or one for each of +1 and -1",
    )


def overrides(arguments: Namespace) -> dict[str, Any]:
    """The fields of `Scenario` that were given, but for `ris_response`, whose files need the band."""
    given = {name: value for name in ("at_rest", *_NUMBERS) if (value := getattr(arguments, name)) is not None}
    Scenario(**given)  # checked on their own, so that the scenario file is not blamed for a flag
    return given
