"""Where the panels of curves and of labels go in one figure. All sizes are in inches."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from ckt_dask.plots import canvas
from ckt_dask.plots.labels import LabelPanel

# A panel with its axes, but without the names of any labels.
_WIDTH, _HEIGHT = 2.9, 2.2
_TALLEST_CURVE, _TALLEST_COLUMN = 3.4, 8.0
# What a panel of labels needs above and below its lines; the curves' axis; the title and the notes.
_FRAME, _AXIS, _TEXTS = 0.7, 0.6, 1.3
_SMALLEST = 7.0, 2.8
# A column of labels is drawn at most so many times as tall as it needs to be.
_MOST_STRETCH = 1.8

# A figure, its panels for the curves, and those for the labels.
Arranged = tuple[Figure, list[Axes], list[Axes]]


def arranged(n_curves: int, panels: list[LabelPanel], in_pyplot: bool) -> Arranged:
    """One grid, if each category fits in the place of a curve. Else the labels go on the right."""
    if n_curves and all(_height([panel]) <= _HEIGHT for panel in panels):
        return _in_one_grid(n_curves, panels, in_pyplot)
    return _side_by_side(n_curves, _in_columns(panels), in_pyplot)


def _in_one_grid(n_curves: int, panels: list[LabelPanel], in_pyplot: bool) -> Arranged:
    n_panels = n_curves + len(panels)
    n_rows, n_columns = shape = canvas.panel_shape(n_panels)
    names = [0.0] * n_curves + [panel.names_width for panel in panels]
    width = _AXIS + sum(_WIDTH + max(names[column::n_columns]) for column in range(n_columns))
    figure = _figure(width, max(_HEIGHT * n_rows, 2.6), in_pyplot)
    axes = canvas.add_panels(figure, n_panels, shape)
    return figure, axes[:n_curves], axes[n_curves:]


def _side_by_side(n_curves: int, columns: list[list[LabelPanel]], in_pyplot: bool) -> Arranged:
    # Beside the labels, the curves' grid is taller than wide.
    n_columns = math.isqrt(n_curves + 1) if n_curves > 3 else 1
    n_rows = math.ceil(n_curves / n_columns)
    widths = [_AXIS + _WIDTH * n_columns] if n_curves else []
    widths += [_WIDTH + max(panel.names_width for panel in column) for column in columns]
    height = max(_HEIGHT * n_rows, *map(_height, columns))
    figure = _figure(sum(widths), height, in_pyplot)
    parts = list(figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0])

    of_curves, of_labels = [], []
    if n_curves:
        part = _upper_part(parts.pop(0), _TALLEST_CURVE * n_rows / height)
        of_curves = canvas.add_panels(part, n_curves, (n_rows, n_columns))
    for part, column in zip(parts, columns, strict=True):
        part = _upper_part(part, _MOST_STRETCH * _height(column) / height)
        heights = [panel.height for panel in column]
        of_labels += canvas.add_panels(part, len(column), (len(column), 1), heights=heights)
    return figure, of_curves, of_labels


def _figure(width: float, height: float, in_pyplot: bool) -> Figure:
    """For panels that take so much room together."""
    return canvas.new_figure(
        (max(width, _SMALLEST[0]), max(height + _TEXTS, _SMALLEST[1])), in_pyplot
    )


def _in_columns(panels: list[LabelPanel]) -> list[list[LabelPanel]]:
    """In their order, with a new column whenever one would be too tall."""
    columns: list[list[LabelPanel]] = []
    for panel in panels:
        if not columns or _height([*columns[-1], panel]) > _TALLEST_COLUMN:
            columns.append([])
        columns[-1].append(panel)
    return columns


def _height(column: list[LabelPanel]) -> float:
    return sum(panel.height + _FRAME for panel in column)


def _upper_part(part: FigureBase, share: float) -> FigureBase:
    """So that a short column is not stretched to the height of a tall one."""
    if share >= 1:
        return part
    return part.subfigures(2, 1, squeeze=False, height_ratios=[share, 1 - share])[0, 0]
