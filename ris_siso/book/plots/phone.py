"""A figure laid out again for a phone: narrower, so that its labels keep their size, with one panel above another."""

from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

WIDTH_IN = 4.1


def _label_alone(axes: Axes, panels: list[Axes]) -> None:
    """Give a panel the labels that it left to its neighbours in its column and its row."""
    place = axes.get_subplotspec()
    for name, span in [("xaxis", "colspan"), ("yaxis", "rowspan")]:
        beside = [other for other in panels if getattr(other.get_subplotspec(), span) == getattr(place, span)]
        labels = (getattr(other, name).get_label_text() for other in [axes, *beside])
        getattr(axes, name).set_label_text(next(filter(None, labels), ""))
    axes.tick_params(labelleft=True, labelbottom=True)


def narrow(figure: Figure) -> bool:
    """Change the figure in place, and say whether panels that stood side by side no longer do."""
    panels = [axes for axes in figure.axes if axes.get_subplotspec() and axes.get_label() != "<colorbar>"]
    places = [axes.get_subplotspec().get_geometry() for axes in panels]  # type: ignore[union-attr]
    n_rows, n_columns = places[0][:2] if places else (1, 1)
    width_in, height_in = figure.get_size_inches()
    if n_columns > 1:
        cells = sorted(set(places))  # twin axes share one
        grid = GridSpec(len(cells), 1, figure)
        for axes in panels:
            _label_alone(axes, panels)
        for axes, place in zip(panels, places, strict=True):
            axes.set_subplotspec(grid[cells.index(place)])
        height_in = len(cells) * min(height_in / n_rows, max(2.5, 0.3 * len(panels[0].get_yticklabels())))
    elif panels and all(axes.get_aspect() != "auto" for axes in panels):
        height_in *= (WIDTH_IN / width_in) ** 0.5
    for axes in figure.axes:
        for text, n_letters in [(axes.title, 38), (axes.xaxis.label, 40), (axes.yaxis.label, 25)]:
            text.set_text(fill(text.get_text(), n_letters))
        if sum(len(name.get_text()) for name in axes.get_xticklabels()) > 42:
            axes.tick_params(axis="x", labelrotation=45)
    for legend in list(figure.legends):
        labels = [text.get_text() for text in legend.get_texts()]
        n_across = 1 + (max(map(len, labels), default=0) <= 22)
        figure.legend([*filter(None, legend.legend_handles)], labels, loc="outside lower center", ncols=n_across)
        legend.remove()
        height_in += 0.15 * len(labels) / n_across
    figure.set_size_inches(WIDTH_IN, height_in)
    figure.set_layout_engine("constrained")
    if len(figure.axes) > len(panels):  # a colour bar takes a second pass to settle
        figure.draw_without_rendering()
    return n_columns > 1
