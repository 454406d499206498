"""The figure of a vine: its edges tree by tree, and the curves of those that vary."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ckt_dask.analysis.matrix import shapes
from ckt_dask.analysis.matrix.copula_summary import copula_title, varying_edges
from ckt_dask.analysis.summary import show_value
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.vines.pairs import VaryingPair
from ckt_dask.copulas.vines.vine import Edge, Vine
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, Smooth
from ckt_dask.plots import canvas

_MOST_CURVES, _PER_ROW = 8, 4
# The edges of up to so many variables have room for their names.
_MOST_NAMED, _MOST_LABELS = 9, 12
_COLOURS = ScalarMappable(Normalize(-1, 1), colormaps["RdBu_r"])


def plot_vine(copula: FittedCopula, in_pyplot: bool) -> Figure:
    vine = copula.vine
    assert vine is not None
    varying = varying_edges(vine)
    curves = [(edge, own) for edge in varying for own in range(len(edge.pair.inputs))]
    curves = curves[:_MOST_CURVES]
    n_rows = -(-len(curves) // _PER_ROW)
    height = min(0.9 + 0.55 * vine.width, 6.0)
    figure = canvas.new_figure((11.0, 1.0 + height + 2.4 * n_rows), in_pyplot)
    grid = figure.add_gridspec(1 + n_rows, _PER_ROW, height_ratios=[height, *[2.2] * n_rows])
    _draw_edges(figure.add_subplot(grid[0, :]), copula, vine, varying[:_MOST_CURVES])
    for number, (edge, column) in enumerate(curves):
        ax = figure.add_subplot(grid[1 + number // _PER_ROW, number % _PER_ROW])
        _draw_curve(ax, copula, edge, column)
        title = f"{varying.index(edge) + 1}. {shapes.edge_name(copula, edge)}"
        ax.set_title(canvas.plain(title, 40), fontsize="small")
    notes = [
        "Each box is an edge, coloured by its mean tau.",
        f"The {len(varying):,} with a thick frame vary." if varying else "None varies.",
        "Below are those that gain the most by it, each along one column with any others fixed."
        * bool(varying),
    ]
    canvas.add_texts(figure, copula_title(copula), notes)
    return figure


def _draw_edges(ax: Axes, copula: FittedCopula, vine: Vine, numbered: list[Edge]) -> None:
    names, placed = copula.matrix.variables, np.zeros(vine.width, int)
    letters = 110 // vine.width // 2
    for edge in vine.edges:
        tree = len(edge.conditioning) + 1
        middle = placed[tree] + tree / 2
        placed[tree] += 1
        frame = {"edgecolor": "black", "linewidth": 2} if edge.pair.inputs else {"edgecolor": "0.8"}
        colour = _COLOURS.to_rgba(np.array(edge.tau))
        ax.add_patch(Rectangle((middle - 0.46, tree - 0.43), 0.92, 0.86, facecolor=colour, **frame))
        lines = [str(number) for number, own in enumerate(numbered, 1) if own is edge]
        if vine.width <= _MOST_NAMED:
            ends = ", ".join(canvas.plain(names[j], letters) for j in (edge.first, edge.second))
            lines = [". ".join([*lines, ends]), f"{shapes.pair_name(edge.pair)}: {edge.tau:z.2f}"]
        ink = "white" if abs(edge.tau) > 0.6 else "black"
        ax.text(middle, tree, "\n".join(lines), ha="center", va="center", size="small", color=ink)
    ax.set(xlim=(0, vine.width - 1), ylim=(vine.width - 0.5, 0.5), xticks=[], ylabel="tree")
    ax.set_yticks(range(1, vine.width, 1 + vine.width // 16))
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(_COLOURS, ax=ax, label="tau", fraction=0.02, pad=0.01)


def _draw_curve(ax: Axes, copula: FittedCopula, edge: Edge, column: int) -> None:
    pair, width = edge.pair, len(copula.margins)
    assert isinstance(pair, VaryingPair)
    term, number = pair.basis.terms[column], pair.inputs[column]
    along = _values(term, np.linspace(0.01, 0.99, 99))
    x = np.tile([_values(own, np.array([0.5]))[0] for own in pair.basis.terms], (len(along), 1))
    x[:, column] = along
    covariates = copula.matrix.mean.covariates
    name = canvas.plain(shapes.input_names(copula)[number], 30)
    if number < width:
        ax.plot(along, pair.tau(x))
        ax.set_xlabel(f"rank of {name}")
    elif isinstance(term, Smooth):
        covariate = covariates.numeric[number - width]
        ax.plot(canvas.coordinates(along, covariate), pair.tau(x))
        canvas.label_axis(ax.xaxis, covariate, along[:0], narrow=True)
    else:
        category = number - width - len(covariates.numeric)
        levels = np.unique(covariates.level_codes()[:, category], return_index=True)[1]
        labels = [show_value(covariates.levels[own][category]) for own in levels[: len(along)]]
        ax.plot(along, pair.tau(x), "o")
        ax.set_xticks(along, [canvas.plain(own, 12) for own in labels], rotation=45, ha="right")
        ax.set(xlabel=name, xlim=(-0.5, len(along) - 0.5))
    ax.axhline(0, color="0.7", linewidth=0.7)
    ax.set_ylabel("tau")
    ax.spines[["top", "right"]].set_visible(False)


def _values(term: Labels | Smooth, shares: Array) -> Array:
    """A number's quantiles, or a category's first labels."""
    if isinstance(term, Labels):
        return np.arange(float(min(term.n_labels, _MOST_LABELS)))
    return np.interp(shares, term.ranks, term.values)
