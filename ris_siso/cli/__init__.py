"""The `ris-siso` command. Bad input ends it with one line on standard error and exit code 2."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import book_commands, radio_commands


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # argparse would take -1e-6 and -3,4,5 for options.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="ris-siso", description="RIS-enabled SISO localization, and its book.")
    parser.add_argument("--version", action="version", version=f"ris-siso {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    radio_commands.register(commands)
    book_commands.register(commands)
    arguments = parser.parse_args(argv)
    try:
        return arguments.run(arguments) or 0
    except (ValueError, OSError) as error:
        print("ris-siso: error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ris-siso: interrupted; stored trials will be reused", file=sys.stderr)
        return 130
