"""Showing a figure with its caption and alt text, and saving it as PDF with its numbers as CSV."""

import base64
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from fontTools.subset import Options
from IPython.display import display
from matplotlib.collections import PolyCollection, QuadMesh
from matplotlib.figure import Figure

from ...files.atomic import replacing
from ..markup import for_the_web
from .phone import narrow

FOLDER = Path("figures")


def png_base64(figure: Figure, dpi: int = 150) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def _fonts_without_layout_tables() -> Iterator[None]:
    """A PDF places each glyph itself, so it needs no tables of ligatures and kerning, which are slow to subset.

    Matplotlib has no option for this. Should fontTools rename its list, saving merely takes longer.
    """
    dropped = getattr(Options, "_drop_tables_default", [])
    n_before = len(dropped)
    dropped += ["GSUB", "GPOS", "GDEF", "MATH", "kern"]
    try:
        yield
    finally:
        del dropped[n_before:]


def image_tag(png: str, alt: str, attributes: str = "") -> str:
    return f'<img src="data:image/png;base64,{png}" alt="{escape(alt)}" style="width:100%;max-width:48em" {attributes}>'


def picture_tag(figure: Figure, image: str, dpi: int = 170) -> str:
    """An `image_tag` of the figure. A page of the book also gets the figure, once changed, for phones."""
    if not for_the_web():
        return image
    kind = ' class="stacked"' * narrow(figure)
    source = f'<source media="screen and (max-width: 600px)" srcset="data:image/png;base64,{png_base64(figure, dpi)}">'
    return f"<picture{kind}>{source}{image}</picture>"


def _as_text(label: Any) -> str:
    """Quoted if a spreadsheet would take it for a formula."""
    label = "" if str(label).startswith("_") else str(label)
    return "'" + label if label.lstrip().startswith(("=", "+", "-", "@")) else label


def _series(axes: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    for line in axes.lines:
        if line.get_transform() == axes.transData:  # not a guide across the whole panel
            coordinates = line.get_data_3d() if hasattr(line, "get_data_3d") else line.get_xydata().T
            yield line.get_gid() or line.get_label(), dict(zip("xyz", coordinates, strict=False))
    for item in axes.collections:
        if isinstance(item, QuadMesh):
            points, values = np.asarray(item.get_coordinates()), np.asarray(item.get_array(), float)
            if points[..., 0].size > values.size:  # the corners of cells
                points = (points[1:, 1:] + points[:-1, :-1]) / 2
            x, y = points.reshape(-1, 2).T
            yield "colour", {"x": x, "y": y, "z": values.ravel()}
        elif isinstance(item, PolyCollection) and item.get_gid() and item.get_paths():
            outline = pd.DataFrame(np.concatenate([path.vertices for path in item.get_paths()]), columns=["x", "y"])
            edges = outline.groupby("x").y.agg(["min", "max"])
            yield (item.get_gid(), {"x": edges.index, "y_low": edges["min"].values, "y_high": edges["max"].values})


def plotted_numbers(figure: Figure) -> pd.DataFrame:
    """Every line, band and map in the figure, one row a point."""
    tables = [
        pd.DataFrame({"panel": _as_text(axes.get_title() or number), "series": _as_text(name), **columns}).assign(
            x_label=_as_text(axes.get_xlabel()), y_label=_as_text(axes.get_ylabel() or figure.axes[0].get_ylabel())
        )
        for number, axes in enumerate(figure.axes, 1)
        if axes.get_label() != "<colorbar>"
        for name, columns in _series(axes)
    ]
    return pd.concat(tables) if tables else pd.DataFrame()


def show(figure: Figure, name: str, caption: str, alt: str) -> None:
    """Display the figure, and save `figures/NAME.pdf` and (unless it is only a diagram) `figures/NAME.csv`."""
    if not re.fullmatch(r"[\w-]+", name):
        raise ValueError(f"a figure's name may hold letters, digits, - and _ only, not {name!r}")
    FOLDER.mkdir(exist_ok=True)
    png, kinds = png_base64(figure), ["pdf"]
    figure.set_layout_engine(None)  # the layout is done; any engine, even "none", would cost another drawing
    with replacing(FOLDER / f"{name}.pdf") as path, _fonts_without_layout_tables():
        figure.savefig(path, format="pdf", dpi=200, metadata={"CreationDate": None})
    if len(numbers := plotted_numbers(figure)):
        kinds.append("csv")
        with replacing(FOLDER / f"{name}.csv") as path:
            numbers.to_csv(path, index=False, float_format="%.7g", encoding="utf-8-sig")  # Excel needs the BOM
    links = " · ".join(f'<a href="{FOLDER.as_posix()}/{name}.{kind}" download>{kind.upper()}</a>' for kind in kinds)
    html = f'<figure class="book-figure">{picture_tag(figure, image_tag(png, alt))}'
    html += f"<figcaption>{escape(caption)} {links}</figcaption></figure>"
    display({"text/html": html, "image/png": png, "text/plain": f"Figure: {alt}"}, raw=True)
