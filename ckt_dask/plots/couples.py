"""The figures of a table of couples: a heat map of their means, and one of their changes."""

import numpy as np
from matplotlib.figure import Figure

from ckt_dask.analysis.matrix.couples import FOUND, Couples, Subgrouped, changes, stars_note
from ckt_dask.analysis.matrix.summary import matrix_title
from ckt_dask.analysis.summary import show_value
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import list_couples
from ckt_dask.plots import canvas
from ckt_dask.plots.heat import MOST_NAMED, Layout, colour_limit

# Of more variables, a map of changes shows only so many. It shows so many contrasts at most.
_MOST_CHANGED = 40
_MOST_CONTRASTS = 6
_GREY = "Grey: no value."


def plot_couples(couples: Couples, in_pyplot: bool) -> Figure:
    means, qvalue = couples.marked()
    tau = couples.square(means.astype(np.float32))
    layout = Layout.of(couples.variables, tau, couples.blocks)
    marks = couples.square(qvalue) if len(tau) <= MOST_NAMED else None
    side = layout.inches + layout.name_inches
    figure = canvas.new_figure((max(side + 1.3, 5.5), side + 1.1), in_pyplot)
    ax = figure.subplots()
    image = layout.draw(ax, tau, colour_limit(tau), marks)
    figure.colorbar(image, ax=ax, shrink=0.7, label=couples.common.measure.label)
    notes = [
        f"{couples.whose} mean over the rows."
        * bool(couples.blocks or couples.common.covariates.columns),
        layout.note,
        _marks_note(layout) * (marks is not None),
        _GREY * bool(np.isnan(means).any()),
    ]
    canvas.add_texts(figure, matrix_title(couples.variables, couples.common), notes)
    return figure


def plot_changes(couples: Couples, subgroups: Subgrouped, in_pyplot: bool) -> Figure:
    """Two subgroups are drawn beside their difference. Of more, only the differences are."""
    found = changes(subgroups, 0.95)
    n_found = np.sum(found["qvalue"][couples.shared] < FOUND, axis=0)
    contrasts = np.sort(np.argsort(-n_found, kind="stable")[:_MOST_CONTRASTS])
    shown = _most_changed(couples, found["pvalue"][couples.shared][:, contrasts])

    def square(values: Array) -> Array:
        return couples.square(values.astype(np.float32))[np.ix_(shown, shown)]

    differences = [square(found["difference"][:, own]) for own in contrasts]
    profiles = np.nan_to_num(np.hstack(differences))
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-9)
    layout = Layout.of(tuple(couples.variables[j] for j in shown), profiles @ profiles.T)

    own_maps = [square(own.tau) for own in subgroups.means] if len(n_found) == 1 else []
    n_panels = len(own_maps) + len(differences)
    n_rows, n_columns = canvas.panel_shape(n_panels)
    width = n_columns * layout.inches + layout.name_inches + 1.2 * (1 + bool(own_maps))
    height = n_rows * (layout.inches + layout.name_inches + 0.6) + 0.9
    figure = canvas.new_figure((width, height), in_pyplot)
    axes = canvas.add_panels(figure, n_panels, (n_rows, n_columns))
    of_means, of_changes = axes[: len(own_maps)], axes[len(own_maps) :]

    measure = couples.common.measure
    names = [_name(subgroups, number) for number in range(len(subgroups.means))]
    for ax, own, name in zip(of_means, own_maps, names, strict=False):
        image = layout.draw(ax, own, colour_limit(*own_maps), named=ax is axes[0])
        ax.set_title(name, fontsize="medium")
    if own_maps:
        figure.colorbar(image, ax=of_means, shrink=0.6, label=measure.label)
    for ax, own, contrast in zip(of_changes, differences, contrasts, strict=True):
        qvalue = square(found["qvalue"][:, contrast])
        is_first = axes.index(ax) % n_columns == 0
        image = layout.draw(ax, own, colour_limit(*differences), qvalue, named=is_first)
        first, second = (names[number] for number in subgroups.contrasts[contrast])
        count = f"couples that differ: {n_found[contrast]:,}"
        ax.set_title(f"{first}\nless {second}\n{count}", fontsize="medium")
    figure.colorbar(image, ax=of_changes, shrink=0.6, label=f"difference in {measure.label}")

    notes = [
        f"The {len(shown)} variables of the clearest changes."
        * (len(shown) < len(couples.variables)),
        f"The {len(contrasts)} of {len(n_found):,} comparisons with the most."
        * (len(contrasts) < len(n_found)),
        f"{couples.whose} value." * bool(couples.blocks),
        "Variables that change alike adjoin." * (not layout.is_numbered),
        _marks_note(layout),
        _GREY * bool(np.isnan(found["difference"]).any()),
    ]
    canvas.add_texts(figure, matrix_title(couples.variables, couples.common), notes)
    return figure


def _most_changed(couples: Couples, pvalues: Array) -> Array:
    """The variables, in their order; of many, those of the couples with the least p-values."""
    n_variables = len(couples.variables)
    if n_variables <= _MOST_CHANGED:
        return np.arange(n_variables)
    least = np.fmin.reduce(pvalues, axis=1, initial=np.inf)
    # So many couples cannot all lie among fewer variables.
    enough = _MOST_CHANGED * (_MOST_CHANGED - 1) // 2
    clearest = np.argpartition(least, enough)[:enough]
    ends = list_couples(n_variables)[clearest[np.argsort(least[clearest])]].ravel()
    return np.sort(list(dict.fromkeys(ends))[:_MOST_CHANGED])


def _name(subgroups: Subgrouped, number: int) -> str:
    labels = subgroups.labels.iloc[[number]].to_dict("records")[0]
    return ", ".join(canvas.plain(f"{k} = {show_value(v)}", 28) for k, v in labels.items())


def _marks_note(layout: Layout) -> str:
    if layout.is_numbered:
        return stars_note()
    return f"Dots mark a false-discovery rate (q) under {FOUND:g}."
