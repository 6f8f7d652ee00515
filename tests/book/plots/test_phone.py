from ris_siso.book.plots import legend_below, panels
from ris_siso.book.plots.phone import WIDTH_IN, narrow


def test_panels_are_stacked_and_each_gets_the_labels_that_they_shared():
    figure, (left, right) = panels(2, sharey=True)
    for axes in (left, right):
        axes.plot([0, 1], label="A line with a rather long name " + "again" * (axes is right))
    left.set_ylabel("Error")
    legend_below(figure)
    assert narrow(figure)
    figure.draw_without_rendering()
    assert figure.get_figwidth() == WIDTH_IN and left.get_position().y0 > right.get_position().y1
    assert right.get_ylabel() == "Error" and right.get_yticklabels()
    (legend,) = figure.legends
    assert 0 < legend.get_window_extent().x0 < legend.get_window_extent().x1 < figure.bbox.x1
