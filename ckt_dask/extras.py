"""Load the optional packages, or say why one cannot be loaded."""

from importlib import import_module
from typing import Any, NamedTuple


class Extra(NamedTuple):
    """A `package` that `user` needs, and the `install` command that brings it."""

    package: str
    user: str
    install: str

    def load(self) -> Any:
        try:
            return import_module(self.package)
        except Exception as error:
            # A compiled library fails in its own way: XGBoost's error is a ValueError.
            way_out = (
                f"It is an extra: install it with {self.install}."
                if self._is_absent(error)
                else f"Mend that, or install it again with {self.install}."
            )
            raise ImportError(
                f"{self.user} needs {self.package}, which {self._fault(error)}. {way_out}",
                name=self.package,
            ) from error

    def fault(self) -> str | None:
        """What is wrong with it in this process, in words that follow its name."""
        try:
            import_module(self.package)
        except Exception as error:
            return self._fault(error)
        return None

    def _is_absent(self, error: Exception) -> bool:
        return isinstance(error, ModuleNotFoundError) and error.name == self.package

    def _fault(self, error: Exception) -> str:
        if self._is_absent(error):
            return "is not installed"
        reason = " ".join(str(error).split()).rstrip(".")
        return f"is installed but cannot load ({type(error).__name__}: {reason})"


XGBOOST = Extra("xgboost", "XGBoostCKT", "pip install '.[xgboost]' in the checkout of ckt-dask")
COPULA = Extra("pyvinecopulib", "A copula", "pip install 'ckt-dask[copula]'")
READSTAT = Extra("pyreadstat", "This SPSS or SAS file", "pip install 'ckt-dask[spss]'")
CAUSAL_LEARN = Extra("causallearn.utils.cit", "causal.register", "pip install causal-learn")
POLARS = Extra("polars", "A file with 128-bit integers", "pip install polars")
