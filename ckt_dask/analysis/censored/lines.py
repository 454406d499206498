"""A summary's lines on what was censored, and on which quantity is then estimated."""

from collections.abc import Sequence

from ckt_dask.analysis.search.record import Json
from ckt_dask.engine.censoring import is_short


def up_to(attributes: Json) -> str:
    """What a title adds where follow-up ends early, as in " up to years = 5"."""
    censoring = attributes.get("censoring_")
    if not censoring:
        return ""
    if "up_to" not in censoring:
        # Format 3 kept no time.
        return " up to the end of follow-up" * is_short(censoring["reach"])
    ends = [f"{name} = {end:g}" for name, end in censoring["up_to"].items()]
    return f" up to {' and '.join(ends)} (the end of follow-up)" * bool(ends)


def censoring_lines(
    word: str, variables: Sequence[str], censoring: Json | None, limits: Json
) -> dict[str, str]:
    """`word` names the measure. `censoring` is the fit's attribute, and `limits` the result's."""
    censored, estimated = [], []
    if censoring and any(censoring["shares"]):
        both = zip(variables, censoring["shares"], strict=True)
        text = " and ".join(f"{_percent(share)} of {name}" for name, share in both if share)
        how = {None: "", 1.0: ", by one shared time", 0.0: ", each by a time of its own"}
        censored.append(text + how.get(censoring["shared"], ", partly by one shared time"))
        among = f"{word} of the uncensored times"
        if limit := up_to({"censoring_": censoring}):
            among = f"{word}{limit}, which orders {censoring['reach']:.0%} of all pairs"
        estimated.append(f"{among}, from the pairs of known order weighted by their inverse chance")
    limits = {name: own for name, own in limits.items() if name in variables}
    for name, own in limits.items():
        which = (
            "a detection limit" if own["n_limits"] == 1 else f"{own['n_limits']:,} detection limits"
        )
        censored.append(f"{_percent(own['below'])} of {name}, below {which}")
    if cuts := [f"{n} under {o['limit']:g} ({_percent(o['tied'])})" for n, o in limits.items()]:
        estimated.append(f"{word} with all values of {' and of '.join(cuts)} tied")
    return {"Censored": "; ".join(censored), "Estimates": "; ".join(estimated)}


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.01 <= share <= 0.99 else f"{share:.2%}"
