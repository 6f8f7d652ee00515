"""The `ris-siso` command. Bad input ends it with one line on standard error and exit code 2."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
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


def _drop_unwritable_output() -> None:
    """Or Python would try it again as it exits, and complain a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="ris-siso", description="RIS-enabled SISO localization, and its book.")
    parser.add_argument("--version", action="version", version=f"ris-siso {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    radio_commands.register(commands)
    book_commands.register(commands)
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()  # a full disk shows only now
        return 0
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        _drop_unwritable_output()
        return 141
    except (ValueError, OSError, MemoryError) as error:
        cause = f"not enough memory. {error}" if isinstance(error, MemoryError) else str(error)
        print("ris-siso: error:", " ".join(cause.split()), file=sys.stderr)
        _drop_unwritable_output()
        return 2
    except RuntimeError as error:
        from ..book.build.notebooks import BuildError  # only now, since it loads Jupyter

        if not isinstance(error, BuildError):
            raise
        print(f"ris-siso: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ris-siso: interrupted" + "; stored trials will be reused" * ("json" not in arguments), file=sys.stderr)
        return 130
