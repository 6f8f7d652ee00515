"""`book`, `run` and `results`. They import Jupyter and xarray only when used, to keep the others quick."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any


class _Unnamed(str):
    """The default preset. To name one, even this one, is to ask for it in place of the stored run."""


def _sweep_options(arguments: Namespace) -> dict[str, Any]:
    if arguments.workers is not None and arguments.workers < 1:
        raise ValueError("--workers must be at least 1")
    return {name: getattr(arguments, name) for name in ("recompute", "workers", "scheduler")}


def _book(arguments: Namespace) -> None:
    from ..book.build.book import build_book

    preset = None if isinstance(arguments.preset, _Unnamed) else arguments.preset
    page = build_book(arguments.out, preset, arguments.scenario, **_sweep_options(arguments))
    print(f"The book is ready. Open {page}")


def _run(arguments: Namespace) -> None:
    from ..book.build.notebooks import execute, find_notebook, read_parameters, reuse_reports

    source = find_notebook(arguments.notebook)
    parameters = read_parameters(source, arguments.parameter)
    target = arguments.out or Path("_build", "runs", source.name)
    if target.is_dir():
        raise ValueError(f"{target} is a folder; give --out the name of a file, such as {target / source.name}")
    execute(source, target, parameters)
    print(*reuse_reports(target), f"Wrote {target}", sep="\n")


def _results(arguments: Namespace) -> None:
    from ..book.archive import compute_archive

    compute_archive(arguments.out, arguments.data_dir, names=arguments.names, **_sweep_options(arguments))
    print(f"Wrote {arguments.out}")


def _add_sweep_options(parser: ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, metavar="N", help="local processes (default: all cores)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="send the trials to this Dask scheduler")
    parser.add_argument("--recompute", action="store_true", help="reuse no stored trial")


def register(commands: Any) -> None:
    book = commands.add_parser("book", help="run every notebook and build the book")
    book.add_argument(
        "--preset",
        choices=("smoke", "quick", "paper"),
        default=_Unnamed("quick"),
        help="default: draw from the stored run where it applies (Table I, no --recompute), and otherwise quick",
    )
    book.add_argument("--out", type=Path, default=Path("_build"), metavar="DIR", help="default: _build")
    book.add_argument("--scenario", type=Path, metavar="FILE", help="TOML file (default: Table I)")
    _add_sweep_options(book)
    book.set_defaults(run=_book)

    run = commands.add_parser("run", help="run one notebook with other parameters")
    run.add_argument("notebook", help="a path, or a chapter's name such as bandwidth")
    run.add_argument("-p", "--parameter", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
    run.add_argument("--out", type=Path, metavar="FILE", help="default: _build/runs/NOTEBOOK")
    run.set_defaults(run=_run)

    results = commands.add_parser("results", help="run or resume the experiments at the paper's budget")
    results.add_argument("names", nargs="*", metavar="NAME", help="only these, such as snr or searches (default: all)")
    results.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    results.add_argument("--data-dir", type=Path, metavar="DIR", help="also run the factory, from its data")
    _add_sweep_options(results)
    results.set_defaults(run=_results)
