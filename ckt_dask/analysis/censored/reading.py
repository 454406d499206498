"""A summary's lines on the values that were set aside as the table was read."""

from collections.abc import Collection

from ckt_dask.analysis.search.record import Json

READING_LINES = "Non-answers", "High limits", "Under the limit"
_MOST_LISTED = 8


def reading_lines(labels: Json) -> dict[str, str]:
    """The READING_LINES, from a result's labels. Most are empty."""
    limits = labels.get("limits") or {}
    non_answers = [
        f"{name}: " + ", ".join(f"{count:,} {label}" for label, count in rows.items())
        for name, rows in (labels.get("non_answers") or {}).items()
    ]
    dropped = [
        f"{own['n_dropped']:,} value(s) of {name} dropped, whose detection limits are far above "
        f"{own['limit']:g}"
        for name, own in limits.items()
        if own["n_dropped"]
    ]
    moving = [
        f"from {moves['lowest']:.0%} to {moves['highest']:.0%} of {name}, depending on "
        f"{moves['covariate']}; the estimate follows those ties too"
        for name, own in limits.items()
        if (moves := own.get("moves"))
    ]
    return dict(zip(READING_LINES, map(_listed, (non_answers, dropped, moving)), strict=True))


def labels_without(labels: Json, variables: Collection[str]) -> Json:
    """A matrix's labels for one couple: without what they say of the other `variables`."""
    kept = dict(labels)
    for key in ("limits", "non_answers"):
        by_column = labels.get(key) or {}
        kept[key] = {name: own for name, own in by_column.items() if name not in variables} or None
    return kept


def _listed(parts: list[str]) -> str:
    if len(parts) > _MOST_LISTED:
        parts = [*parts[:_MOST_LISTED], f"and {len(parts) - _MOST_LISTED:,} more columns"]
    return "; ".join(parts)
