"""What all figures share: making and saving them, plain text, and a covariate's axis."""

import io
import math
import re
import textwrap

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from ckt_dask.files.remote.address import PathLike
from ckt_dask.files.writing.output import atomic_write
from ckt_dask.loops.compiled import Array
from ckt_dask.plots.formats import figure_format
from ckt_dask.rows.covariates import Covariate

_LETTERS_PER_INCH, _SMALL_LETTERS_PER_INCH = 11, 14.85
_DPI = 150


class _ShownOnce(Figure):
    """A notebook shows a cell's last value, and then every figure that pyplot still holds."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, str]:
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        # The notebook's own formatters draw it.
        return {}


def new_figure(size: tuple[float, float], in_pyplot: bool) -> Figure:
    """A figure for a file stays out of pyplot, which would look for a display and keep it alive."""
    if not in_pyplot:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)


def panel_shape(n_panels: int) -> tuple[int, int]:
    """Rows and columns, somewhat wider than tall."""
    n_columns = n_panels if n_panels <= 3 else math.ceil(math.sqrt(n_panels))
    return math.ceil(n_panels / n_columns), n_columns


def grid_size(shape: tuple[int, int]) -> tuple[float, float]:
    return (8.0, 4.8) if shape == (1, 1) else (max(1.2 + 3.1 * shape[1], 8.0), 1.4 + 2.5 * shape[0])


def add_panels(
    parent: FigureBase,
    n_panels: int,
    shape: tuple[int, int],
    sharex: bool = False,
    heights: list[float] | None = None,
) -> list[Axes]:
    """`heights` are those of the rows of panels, relative to each other."""
    axes = list(parent.subplots(*shape, squeeze=False, sharex=sharex, height_ratios=heights).flat)
    for spare in axes[n_panels:]:
        spare.remove()
    for ax in axes[:n_panels]:
        ax.spines[["top", "right"]].set_visible(False)
    return axes[:n_panels]


def add_texts(figure: Figure, title: str, notes: list[str]) -> None:
    """Put the title above and the notes below."""
    letters = int(figure.get_figwidth() * _LETTERS_PER_INCH)
    figure.suptitle(plain(textwrap.fill(title, letters)))
    small_letters = int(figure.get_figwidth() * _SMALL_LETTERS_PER_INCH)
    caption = textwrap.fill(" ".join(filter(None, notes)), small_letters)
    figure.supxlabel(plain(caption), fontsize="small", color="0.35")


def text_width(texts: list[str]) -> float:
    """In inches: about that of the longest, in small type."""
    return max(map(len, texts), default=0) / _SMALL_LETTERS_PER_INCH


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = figure_format(path)
    with atomic_write(path) as temporary:
        # On a full disk, the PDF and image writers raise errors of other kinds, or none.
        figure.savefig(content := io.BytesIO(), format=kind, dpi=_DPI)
        temporary.write_bytes(content.getvalue())


def plain(text: str, most: int | None = None) -> str:
    """Text as it is: Matplotlib would set what lies between dollar signs as a formula."""
    if most is not None and len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    # No font has the control characters, and SVG, being XML, forbids most of them.
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]", " ", text)
    return text.replace("$", r"\$")


def interval_name(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous band' if simultaneous else 'pointwise intervals'}"


def coordinates(values: Array, covariate: Covariate) -> Array:
    """Dates are days since 1970, and Matplotlib may be set to count from another year."""
    shift = dates.date2num(np.datetime64(0, "s")) if covariate.kind == "date" else 0.0
    return covariate.shown(values) + shift


def label_axis(axis: Axis, covariate: Covariate, values: Array, narrow: bool) -> None:
    """`values` are the covariate's observed ones, if they are few."""
    axis.set_label_text(plain(covariate.name, 40))
    if covariate.kind == "date":
        zone = covariate.timezone
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=6 if narrow else 10)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    elif len(values) and (values % 1 == 0).all():
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
