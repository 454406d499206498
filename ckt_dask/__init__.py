"""Conditional Kendall's tau: how strongly two variables move together, given covariates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ckt_dask.version import __version__ as __version__

# Names load on first use, so that the command starts without Dask or scikit-learn.
_MODULES = {
    "AllPairs": "pairs.modes",
    "AutoCKT": "estimators.auto",
    "Backtest": "analysis.matrix.backtest",
    "BlockwisePairs": "pairs.modes",
    "ClassifierCKT": "estimators.classifier",
    "ConsecutivePairs": "pairs.modes",
    "Copula": "analysis.matrix.copula",
    "ForestCKT": "estimators.forest",
    "Independence": "analysis.independence",
    "InputError": "errors",
    "KNeighborsCKT": "estimators.neighbors",
    "KernelCKT": "estimators.kernel",
    "LogitCKT": "estimators.linear",
    "Matrix": "analysis.matrix.result",
    "NearbyPairs": "pairs.modes",
    "NeuralNetCKT": "estimators.network",
    "ProbitCKT": "estimators.linear",
    "ReadOptions": "files.options",
    "Regression": "analysis.regression.result",
    "Result": "analysis.result",
    "SplineCKT": "estimators.spline",
    "TreeCKT": "estimators.tree",
    "XGBoostCKT": "estimators.boosting",
    "estimate": "analysis.estimate",
    "estimate_matrix": "analysis.matrix.estimate",
    "fit_copula": "analysis.matrix.estimate",
    "independence": "analysis.independence",
    "load": "analysis.loading",
    "make_pairs": "pairs.dataset",
    "regress": "analysis.regression.estimate",
}
__all__ = [
    "AllPairs",
    "AutoCKT",
    "Backtest",
    "BlockwisePairs",
    "ClassifierCKT",
    "ConsecutivePairs",
    "Copula",
    "ForestCKT",
    "Independence",
    "InputError",
    "KNeighborsCKT",
    "KernelCKT",
    "LogitCKT",
    "Matrix",
    "NearbyPairs",
    "NeuralNetCKT",
    "ProbitCKT",
    "ReadOptions",
    "Regression",
    "Result",
    "SplineCKT",
    "TreeCKT",
    "XGBoostCKT",
    "datasets",
    "estimate",
    "estimate_matrix",
    "fit_copula",
    "independence",
    "load",
    "make_pairs",
    "regress",
]

if TYPE_CHECKING:
    from ckt_dask import datasets
    from ckt_dask.analysis.estimate import estimate
    from ckt_dask.analysis.independence import Independence, independence
    from ckt_dask.analysis.loading import load
    from ckt_dask.analysis.matrix.backtest import Backtest
    from ckt_dask.analysis.matrix.copula import Copula
    from ckt_dask.analysis.matrix.estimate import estimate_matrix, fit_copula
    from ckt_dask.analysis.matrix.result import Matrix
    from ckt_dask.analysis.regression.estimate import regress
    from ckt_dask.analysis.regression.result import Regression
    from ckt_dask.analysis.result import Result
    from ckt_dask.errors import InputError
    from ckt_dask.estimators.auto import AutoCKT
    from ckt_dask.estimators.boosting import XGBoostCKT
    from ckt_dask.estimators.classifier import ClassifierCKT
    from ckt_dask.estimators.forest import ForestCKT
    from ckt_dask.estimators.kernel import KernelCKT
    from ckt_dask.estimators.linear import LogitCKT, ProbitCKT
    from ckt_dask.estimators.neighbors import KNeighborsCKT
    from ckt_dask.estimators.network import NeuralNetCKT
    from ckt_dask.estimators.spline import SplineCKT
    from ckt_dask.estimators.tree import TreeCKT
    from ckt_dask.files.options import ReadOptions
    from ckt_dask.pairs.dataset import make_pairs
    from ckt_dask.pairs.modes import AllPairs, BlockwisePairs, ConsecutivePairs, NearbyPairs


def __getattr__(name: str) -> Any:
    if name in ("causal", "datasets", "skfolio"):
        return import_module(f"ckt_dask.{name}")
    if name in _MODULES:
        return getattr(import_module(f"ckt_dask.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'ckt_dask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
