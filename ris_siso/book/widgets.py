"""Explorers: a live ipywidgets slider in Jupyter, and a plain one over rendered frames on a web page."""

from collections.abc import Callable, Sequence
from functools import cache
from html import escape
from itertools import pairwise
from typing import Any

import ipywidgets
from IPython.display import display
from matplotlib.figure import Figure

from .plots.output import image_tag, picture_tag, png_base64

_SHOW_FRAME = (
    "const box = this.closest('.explorer'), images = box.querySelectorAll('[data-value]');"
    "images.forEach((image, i) => image.hidden = i != this.value);"
    "box.querySelector('output').textContent = images[this.value].dataset.value"
)


def explore(draw: Callable[[float], Figure], label: str, values: Sequence[float], alt: str) -> None:
    """Show `draw(value)` under a slider.

    One output holds both forms. Jupyter picks the widget, which calls `draw` for `values` and three steps
    between each two; a page without a kernel has the frames for `values`.
    """

    @cache
    def tag(value: float) -> str:
        figure = draw(value)
        return picture_tag(figure, image_tag(png_base64(figure, dpi=110), f"{alt} {label}: {value:g}."), dpi=130)

    start = len(values) // 2
    finer = [a + (b - a) * k / 4 for a, b in pairwise(values) for k in range(4)] + [values[-1]]
    slider = ipywidgets.SelectionSlider(
        options=[(f"{value:g}", value) for value in finer],
        index=4 * start,
        description=label,
        continuous_update=False,
        style={"description_width": "initial"},
        layout={"width": "32em", "max_width": "100%"},
    )
    picture = ipywidgets.HTML(tag(values[start]))

    def redraw(change: Any) -> None:
        picture.value = tag(change.new)

    slider.observe(redraw, names="value")
    images = "".join(f'<div data-value="{v:g}"{" hidden" * (i != start)}>{tag(v)}</div>' for i, v in enumerate(values))
    html = (
        f'<div class="explorer"><label>{escape(label)} <input type="range" min="0" max="{len(values) - 1}" '
        f'value="{start}" autocomplete="off" oninput="{_SHOW_FRAME}"></label> <output>{values[start]:g}</output>'
        f"<div>{images}</div></div>"
    )
    bundle = ipywidgets.VBox([slider, picture])._repr_mimebundle_()
    display(bundle | {"text/html": html, "text/plain": f"Explorer: {alt}"}, raw=True)
