"""A fitted vine, and the walk through it that gives densities, chances and draws.

pyvinecopulib's own walk takes whole rows, in one order. Ours starts at any variable, stops at any,
and lets each be seen, drawn, or drawn within a span, which gaps, tails and scenarios need.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ckt_dask.copulas.vines.pairs import INDEPENDENCE, LEAST_RANK, Pair
from ckt_dask.copulas.vines.strays import WithStrays
from ckt_dask.loops.compiled import Array

Variables = frozenset[int]


@dataclass(frozen=True, eq=False)
class Edge:
    """The `pair` joins the ranks of `first` and `second`, given the `conditioning` variables.

    `tau` is its mean over the rows, and `pvalue` tests that it is constant. `scores` has the log
    density of a row that the fit has not seen, under the pair, under the best constant one and
    under the Gaussian one. `errors` are the standard errors of their gaps to the first.
    """

    first: int
    second: int
    conditioning: tuple[int, ...]
    pair: Pair
    tau: float
    pvalue: float
    scores: Array
    errors: Array

    @property
    def variables(self) -> Variables:
        return frozenset((self.first, self.second, *self.conditioning))

    def other(self, variable: int) -> int:
        return self.second if variable == self.first else self.first


@dataclass(frozen=True)
class Vine:
    """Its `edges` go tree by tree. Each has this share of `strays`, as in `WithStrays`."""

    width: int
    edges: tuple[Edge, ...]
    strays: float = 0.0

    def __post_init__(self) -> None:
        # These may come from a file.
        if len(self.edge_of) != self.width * (self.width - 1) // 2:
            raise ValueError("the edges do not make a vine")

    @cached_property
    def edge_of(self) -> dict[Variables, Edge]:
        """Each edge is the top of a smaller vine, on all its variables."""
        return {edge.variables: edge for edge in self.edges}

    def around(self, wanted: Collection[int]) -> Variables:
        """The variables of the smallest vine within this one that has the `wanted` ones."""
        if len(wanted) < 2:
            return frozenset(wanted)
        return next(own for own in self.edge_of if own.issuperset(wanted))

    def order(self, *wanted: Collection[int]) -> list[int]:
        """One in which the variables can be drawn, with those `around` each `wanted` set early.

        Each set lies within the one after it.
        """
        left, backwards = frozenset(range(self.width)), []
        for kept in [*map(self.around, reversed(wanted)), frozenset()]:
            while len(left) > max(len(kept), 1):
                top = self.edge_of[left]
                backwards.append(top.second if top.first in kept else top.first)
                left -= {backwards[-1]}
        return [*left, *reversed(backwards)]

    def way_through(self, wanted: Collection[int], start: int) -> list[int]:
        """An `order` from one of the `wanted` variables, which ends once it has them all."""
        return self.order([start], wanted)[: len(self.around(wanted))]


@dataclass
class Walk:
    """Rows with the covariates `x` get their variables one by one, in an order of the vine's."""

    vine: Vine
    x: Array
    _done: Variables = frozenset()
    # The ranks of a variable given some others.
    _ranks: dict[tuple[int, Variables], Array] = field(default_factory=dict)

    @property
    def ranks(self) -> Array:
        """By (row, variable), with NaN for one that is still to come."""
        out = np.full((len(self.x), self.vine.width), np.nan)
        for variable in self._done:
            out[:, variable] = self._ranks[variable, frozenset()]
        return out

    def see(self, variable: int, ranks: Array) -> None:
        self._ranks[variable, frozenset()] = ranks.clip(LEAST_RANK, 1 - LEAST_RANK)
        self._done |= {variable}

    def log_density(self, variable: int, ranks: Array) -> Array:
        """See the variable, and give its log density given the earlier ones."""
        edges, total = self._edges_to(variable), np.zeros(len(self.x))
        self.see(variable, ranks)
        for edge in edges:
            if edge.pair.name != INDEPENDENCE:
                own = self._given(variable, frozenset(edge.conditioning))
                total += np.log(self._apply("pdf", edge, variable, own) + 1e-300)
        return total

    def draw(self, variable: int, uniform: Array) -> None:
        """The variable takes these quantiles of its law given the earlier ones."""
        ranks = uniform.clip(LEAST_RANK, 1 - LEAST_RANK)
        for edge in reversed(self._edges_to(variable)):
            self._ranks[variable, edge.variables - {variable}] = ranks
            ranks = self._apply("hinv", edge, variable, ranks)
        self.see(variable, ranks)

    def draw_below(self, variable: int, limit: float, uniform: Array) -> Array:
        """Draw the variable given that its rank is at most the `limit`, and give that chance."""
        chance = np.full(len(self.x), limit)
        for edge in self._edges_to(variable) if limit < 1 else ():
            chance = self._apply("hfunc", edge, variable, chance)
        self.draw(variable, chance * uniform)
        return chance

    def draw_above(self, variable: int, limit: float, uniform: Array) -> Array:
        """As `draw_below`."""
        below = np.full(len(self.x), limit)
        for edge in self._edges_to(variable):
            below = self._apply("hfunc", edge, variable, below)
        self.draw(variable, 1 - (1 - below) * uniform)
        return 1 - below

    def _edges_to(self, variable: int) -> list[Edge]:
        """Those that join the next variable to the earlier ones, from the first tree up."""
        edges, among = [], self._done | {variable}
        while len(among) > 1:
            edges.append(self.vine.edge_of[among])
            among -= {edges[-1].other(variable)}
        return edges[::-1]

    def _given(self, variable: int, others: Variables) -> Array:
        if (variable, others) not in self._ranks:
            edge = self.vine.edge_of[others | {variable}]
            below = self._given(variable, frozenset(edge.conditioning))
            self._ranks[variable, others] = self._apply("hfunc", edge, variable, below)
        return self._ranks[variable, others]

    def _apply(self, method: str, edge: Edge, variable: int, ranks: Array) -> Array:
        """The pair's "pdf", or its "hfunc" or "hinv" of this variable given the other one."""
        if edge.pair.name == INDEPENDENCE:
            return ranks
        other = self._given(edge.other(variable), frozenset(edge.conditioning))
        is_first, width = variable == edge.first, self.vine.width
        u = np.column_stack([ranks, other] if is_first else [other, ranks])
        inputs = [
            self._ranks[number, frozenset()] if number < width else self.x[:, number - width]
            for number in edge.pair.inputs
        ]
        x = np.column_stack([u[:, :0], *inputs])
        pair = WithStrays(edge.pair, self.vine.strays)
        if method == "pdf":
            return pair.apply(method, u, x)
        # pyvinecopulib numbers these by the variable that is given.
        out = pair.apply(f"{method}{1 + is_first}", u, x)
        return out.clip(LEAST_RANK, 1 - LEAST_RANK)
