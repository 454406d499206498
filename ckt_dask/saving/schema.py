"""The schema of a saved fit: the only classes that it may hold, and the fields of each.

The names here are the format. A field written `stored=attribute` keeps its stored name although
the code calls it otherwise. A field added later needs a default in its class, which older files
then get. Nothing is ever imported by a name that comes from a file.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ckt_dask.margins.basis import Labels, MarginBasis, Regressors, Smooth
from ckt_dask.margins.implied import ImpliedBasis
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
from ckt_dask.model.curves.anchors import Anchored, AnchoredSpread
from ckt_dask.model.curves.bands import Band, Hull, LinearSpread, SteppedSpread
from ckt_dask.model.curves.extended import Extended, ExtendedSpread
from ckt_dask.model.curves.features import Features, Standardised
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
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.model.domain import Domain
from ckt_dask.model.fitted import ConstancyTest, Counts, Fitted, Tests, Ties
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.jumps.steps import Change, Step, SteppedBasis
from ckt_dask.model.matrix import CurveSet, FittedMatrix, Splines
from ckt_dask.pairs.modes import AllPairs, BlockwisePairs, ConsecutivePairs, NearbyPairs
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.checks.handling import Handling
from ckt_dask.rows.covariates import Covariate, Covariates, Projection
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points, Records
from ckt_dask.saving.allowance import Allowance, AllowedBand, Omitted
from ckt_dask.saving.old_fits import from_flat_fit
from ckt_dask.saving.pilot import Pilot, PilotSpread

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
        Fitted, "covariates domain curve band ties counts tests attributes jumps paired margins"
    ),
    # What was fitted on.
    "domain": Part(Domain, "support histogram unpaired unknown tails borrowed ladders"),
    "ties": Part(Ties, "rule weights projection"),
    "covariate": Part(Covariate, "name kind period timezone from_one"),
    "covariates": Part(Covariates, "columns named levels adjusted"),
    "projection": Part(Projection, "axes level"),
    "histogram": Part(
        Histogram, "level codes centres scalings count weight squares outermost slack"
    ),
    "support": Part(Support, "rows percentiles overall values"),
    "counts": Part(
        Counts,
        "variables n_input n_rows n_weightless n_groups n_pairs tied_share overall_tau mean_tau "
        "pairing n_waves handling",
    ),
    "handling": Part(Handling, "dropped kept diluted copies identifiers clock"),
    "tie-rule": Part(TieRule, "regions weights to_tau_a"),
    "cells": Part(Cells, "axis threshold child level"),
    "points": Part(Points, "level z"),
    "records": Part(Records, "level z weight signed count units"),
    # Bases.
    "scaling": Part(Scaling, "low high centre width cyclic"),
    "features": Part(Features, "basis scalings dummies crossed names uncrossed"),
    "standardised": Part(Standardised, "features mean factor"),
    "spline-basis": Part(SplineBasis, "axes scalings modes rank order steps wanders_from boxes"),
    "level-basis": Part(LevelBasis, "common codes shapes ranks"),
    "step": Part(Step, "axis scaling levels place width"),
    "stepped-basis": Part(SteppedBasis, "smooth steps bends"),
    "waves": Part(Waves, "support periods n_axes codes"),
    "wave-basis": Part(WaveBasis, "waves most means factors removed"),
    "implied-basis": Part(ImpliedBasis, "waves model typical grids table removed"),
    # Curves.
    "extended": Part(Extended, "paired projection rest"),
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
    "band": Part(Band, "spread maxima freedom=degrees_of_freedom unshrunk"),
    "anchored-errors": Part(AnchoredSpread, "error cancel"),
    "hull": Part(Hull, "spline"),
    "extended-spread": Part(ExtendedSpread, "curve paired rest"),
    "linear-spread": Part(LinearSpread, "centre root"),
    "change": Part(Change, "step sudden size widths places drop between resolution"),
    "stepped-spread": Part(SteppedSpread, "around changes overall"),
    "tests": Part(Tests, "constancy independence importance"),
    "constancy-test": Part(ConstancyTest, "statistic pvalue df df_denominator"),
    # Matrices, and the margins of a copula.
    "matrix": Part(FittedMatrix, "variables blocks curve_of curves mean anchors separate strict"),
    "curve-set": Part(
        CurveSet, "parts regions rows freedom=degrees_of_freedom tests importance counts"
    ),
    "splines": Part(Splines, "basis levels coef centre root n_units edf unshrunk stepped"),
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
    "margin-basis": Part(MarginBasis, "terms couples steps"),
    "margin-labels": Part(Labels, "n_labels"),
    "margin-smooth": Part(Smooth, "scaling n_knots values ranks fence counts"),
    "regressors": Part(
        Regressors, "names n_labels periods n_axes codes dates cycles clocked merged"
    ),
    # Parameters.
    "all-pairs": Part(AllPairs, "bandwidth kernel min_lag"),
    "blockwise-pairs": Part(BlockwisePairs, "k max_distance"),
    "consecutive-pairs": Part(ConsecutivePairs, "bandwidth kernel"),
    "nearby-pairs": Part(NearbyPairs, "k max_distance min_lag"),
    # What only models of formats 1 and 2 have, also once they are saved again.
    "fit": Part(
        from_flat_fit,
        "covariates support curve band rule ties counts constancy attributes projection "
        "allowance histogram independence importance unpaired unknown paired margins",
    ),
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
