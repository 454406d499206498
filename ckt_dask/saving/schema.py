"""The schema of a saved fit: the only classes that it may hold, and the fields of each.

The names here are the format. A field written `stored=attribute` keeps its stored name although
the code calls it otherwise. A field added later needs a default in its class, which older files
then get. Nothing is ever imported by a name that comes from a file.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ckt_dask.margins.basis import Labels, MarginBasis, Regressors, Smooth
from ckt_dask.margins.model import Margin, Margins
from ckt_dask.margins.network import Network
from ckt_dask.margins.noise import Scale, Shape
from ckt_dask.margins.quantiles import Distribution
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.margins.whole.masses import Masses
from ckt_dask.margins.whole.scaled import LocationScale
from ckt_dask.margins.whole.standard import Standardiser
from ckt_dask.margins.whole.tails import Tail
from ckt_dask.measures.ties import TieRule
from ckt_dask.model.couple_means import CoupleMeans
from ckt_dask.model.couple_table import FittedTable
from ckt_dask.model.curves.anchors import Anchored, AnchoredSpread
from ckt_dask.model.curves.bands import Band, Hull, LinearSpread, SteppedSpread
from ckt_dask.model.curves.features import Features, Standardised
from ckt_dask.model.curves.indexed import IndexedBasis
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.shapes import (
    Blend,
    ByLevel,
    ClassifierCurve,
    Committee,
    LinearCurve,
    NeighborCurve,
    NetworkCurve,
)
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.model.curves.trees import Nodes, TreeCurve
from ckt_dask.model.curves.waves import Waves
from ckt_dask.model.domain import Domain
from ckt_dask.model.fitted import ConstancyTest, Counts, Fitted, Tests, Ties
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.jumps.steps import Change, Step, SteppedBasis
from ckt_dask.model.matrix import CurveSet, FittedMatrix, Splines
from ckt_dask.model.subgroups import CellSums, Residuals
from ckt_dask.model.tables import Table
from ckt_dask.pairs.modes import AllPairs, BlockwisePairs, ConsecutivePairs, NearbyPairs
from ckt_dask.pairs.scores import DesignEffects
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.checks.handling import Handling
from ckt_dask.rows.covariates import Covariate, Covariates, Projection
from ckt_dask.rows.sampling.contrasts import DesignFacts
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points, Records
from ckt_dask.saving.allowance import Allowance, AllowedBand, Omitted
from ckt_dask.saving.old_fits import from_flat_fit
from ckt_dask.saving.pilot import Pilot, PilotSpread
from ckt_dask.saving.screened import Extended, ExtendedSpread, ImpliedBasis, RemainingWaves
from ckt_dask.saving.two_spreads import TwoSpreadBand, TwoSpreadSplines

FORMAT = 4


@dataclass(frozen=True)
class Part:
    """`kind` is the class, or for a part that is only read, a function that makes today's."""

    kind: Callable[..., object]
    fields: str

    @property
    def attributes(self) -> dict[str, str]:
        """The class's attribute for each stored name."""
        return {names[0]: names[-1] for names in (f.split("=") for f in self.fields.split())}


PARTS = {
    "fitted": Part(
        Fitted,
        "covariates domain curve band ties counts tests attributes jumps paired=varies_with "
        "margins residuals",
    ),
    # What was fitted on.
    "domain": Part(Domain, "support histogram unpaired unknown tails borrowed ladders"),
    "ties": Part(Ties, "rule weights projection"),
    "covariate": Part(Covariate, "name kind period timezone from_one start"),
    "covariates": Part(Covariates, "columns named levels adjusted"),
    "projection": Part(Projection, "axes level"),
    "histogram": Part(
        Histogram, "level codes centres scalings count weight squares outermost slack"
    ),
    "support": Part(Support, "rows percentiles overall values"),
    "counts": Part(
        Counts,
        "variables n_input n_rows n_weightless n_groups n_pairs tied_share overall_tau mean_tau "
        "pairing n_waves handling sampling",
    ),
    "handling": Part(Handling, "dropped kept diluted copies identifiers clock of_units case"),
    "design-facts": Part(
        DesignFacts,
        "columns degrees_of_freedom n_strata n_units n_lone_units rows_are_units n_replicates",
    ),
    "tie-rule": Part(TieRule, "regions weights to_tau_a"),
    "cells": Part(Cells, "axis threshold child level"),
    "points": Part(Points, "level z"),
    "records": Part(Records, "level z weight signed count units"),
    # Bases.
    "scaling": Part(Scaling, "low high centre width cyclic"),
    "features": Part(Features, "basis scalings dummies crossed names uncrossed"),
    "standardised": Part(Standardised, "features mean factor"),
    "spline-basis": Part(SplineBasis, "axes scalings modes rank order steps wanders_from boxes"),
    "level-basis": Part(LevelBasis, "common codes shapes ranks combined"),
    "indexed-basis": Part(IndexedBasis, "basis indexes"),
    "step": Part(Step, "axis scaling levels place width"),
    "stepped-basis": Part(SteppedBasis, "smooth steps bends"),
    "waves": Part(Waves, "support periods n_axes codes"),
    # Curves.
    "anchored": Part(Anchored, "anchors values support periods"),
    "blend": Part(Blend, "curves weights"),
    "by-level": Part(ByLevel, "parts"),
    "committee": Part(Committee, "members median"),
    "linear-curve": Part(LinearCurve, "design link coef"),
    "neighbor-curve": Part(NeighborCurve, "features records parts sizes"),
    "network-curve": Part(NetworkCurve, "inputs hidden output"),
    "tree-curve": Part(TreeCurve, "features roots nodes scale logit"),
    "tree-nodes": Part(Nodes, "feature threshold children value"),
    # Uncertainty.
    "single-band": Part(Band, "spread maxima degrees_of_freedom"),
    "anchored-errors": Part(AnchoredSpread, "error cancel"),
    "hull": Part(Hull, "spline"),
    "linear-spread": Part(LinearSpread, "centre root"),
    "change": Part(Change, "step sudden size widths places drop between resolution"),
    "stepped-spread": Part(SteppedSpread, "around changes overall"),
    "residuals": Part(Residuals, "curve cells"),
    "cell-sums": Part(CellSums, "tables sums doubt design"),
    "table": Part(Table, "covariates sides parts cell"),
    "design-effects": Part(DesignEffects, "ratio shared degrees_of_freedom"),
    "tests": Part(Tests, "constancy independence importance"),
    "constancy-test": Part(ConstancyTest, "statistic pvalue df df_denominator"),
    # Matrices, and the margins of a copula.
    "matrix": Part(FittedMatrix, "variables blocks curve_of curves mean anchors separate strict"),
    "curve-set": Part(
        CurveSet, "parts regions rows freedom=degrees_of_freedom tests importance counts cells"
    ),
    "single-splines": Part(Splines, "basis levels coef root n_units edf own"),
    "couple-table": Part(FittedTable, "variables common means"),
    "couple-means": Part(
        CoupleMeans, "tau rows shared single observed cross spread common degrees_of_freedom"
    ),
    "distribution": Part(Distribution, "model anchors scores residuals"),
    "marginal": Part(Marginal, "body plain tails share masses n_rows stretch"),
    "location-scale": Part(
        LocationScale,
        "regressors basis coef scale_basis scale_coef root unit scores residuals sign",
    ),
    "tail": Part(Tail, "shape scale bound"),
    "masses": Part(Masses, "values regressors basis coef"),
    "standardiser": Part(Standardiser, "regressors basis values coef residuals"),
    "margins": Part(Margins, "regressors basis margins seed freedom by_user network shrunk"),
    "margin": Part(Margin, "values response coef learned scale shape"),
    "margin-shape": Part(Shape, "basis knots ranks coef"),
    "margin-network": Part(Network, "basis coef layers"),
    "margin-scale": Part(Scale, "basis coef shift"),
    "margin-basis": Part(MarginBasis, "terms couples steps rank"),
    "margin-labels": Part(Labels, "n_labels"),
    "margin-smooth": Part(Smooth, "scaling n_knots values ranks fence counts n_pieces"),
    "regressors": Part(
        Regressors, "names n_labels periods n_axes codes dates cycles clocked merged"
    ),
    # Parameters.
    "all-pairs": Part(AllPairs, "bandwidth kernel min_lag"),
    "blockwise-pairs": Part(BlockwisePairs, "k max_distance"),
    "consecutive-pairs": Part(ConsecutivePairs, "bandwidth kernel"),
    "nearby-pairs": Part(NearbyPairs, "k max_distance min_lag"),
    # What only models of formats 1 to 3 have, also once they are saved again.
    "fit": Part(
        from_flat_fit,
        "covariates support curve band rule ties counts constancy attributes projection "
        "allowance histogram independence importance unpaired unknown paired margins",
    ),
    "wave-basis": Part(RemainingWaves, "waves most means factors removed"),
    "implied-basis": Part(ImpliedBasis, "waves model typical grids table removed"),
    "extended": Part(Extended, "paired projection rest"),
    "extended-spread": Part(ExtendedSpread, "curve paired rest"),
    "band": Part(TwoSpreadBand, "spread maxima freedom=degrees_of_freedom unshrunk"),
    "splines": Part(TwoSpreadSplines, "basis levels coef centre root n_units edf unshrunk stepped"),
    "allowed-band": Part(
        AllowedBand, "spread maxima freedom=degrees_of_freedom unshrunk allowance"
    ),
    "allowance": Part(Allowance, "factor bias waves omitted least"),
    "omitted": Part(Omitted, "covariate most mean root effect effect_root"),
    "anchored-spread": Part(PilotSpread, "error centre root pilot"),
    "pilot": Part(Pilot, "bases coefs n_components corrects"),
}
# These hold a user's code, so only a pickle may contain them.
CODE_PARTS = {"classifier-curve": Part(ClassifierCurve, "features classifier")}
