"""What every copula can say at some places, whichever kind it is."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array

# A simulation stops at this relative error, and gives up above the last.
PRECISION, _TOO_ROUGH = 0.005, 0.05
# It gets the reason if a chance cannot be simulated well. If it returns, so does the rough chance.
Decline = Callable[[str], None]


class Law(Protocol):
    """A copula at each of some places. Its chances are means over those, by their `share`."""

    @property
    def tau(self) -> Array:
        """By (place, variable, variable)."""

    @property
    def share(self) -> Array:
        """By place."""

    def cdf(self, u: Array) -> Array:
        """At each row of `u`."""

    def joint_tail(self, q: float, upper: bool, least: int) -> float:
        """The chance that at least so many variables are in their outer share q."""

    def log_densities(self, spans: Array) -> Array:
        """By place, for ranks by (lower or upper, place, variable), as in `log_densities`."""

    def draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Uniform draws, and the place of each."""

    def weigh(self, place: Array, u: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """The ranks that `complete` can go on from, and each row's log weight.

        The same columns of `u` are NaN in all rows. The weights' mean is the density of the others.
        """

    def complete(self, place: Array, u: Array, generator: np.random.Generator) -> Array:
        """With a draw for each column of NaN, given the others and each row's place."""


def refuse(reason: str) -> None:
    raise InputError(reason)


def check_precision(chance: float, error: float, decline: Decline) -> None:
    if error >= _TOO_ROUGH * chance:
        decline(
            f"This event is too rare to simulate to within {_TOO_ROUGH:.0%}: the draws suggest "
            f"a chance of about {chance:.1g}. Ask about a wider tail, or about fewer of the "
            "variables with at_least (--at-least)."
        )


def draw_places(law: Law, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """`Law.draw`, by way of `Law.complete`."""
    place = generator.choice(len(law.share), n, p=law.share)
    return law.complete(place, np.full((n, law.tau.shape[1]), np.nan), generator), place


def rows_by_value(values: Array) -> list[tuple[Any, Array]]:
    """Each value that occurs, with the numbers of its rows."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
