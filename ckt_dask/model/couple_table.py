"""All that a fit of many couples found, if it gives each only its means and no curve."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.couple_means import CoupleMeans
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.covariates import Covariates


@dataclass(frozen=True)
class FittedTable:
    """The couples are in the order of `list_couples`.

    Attributes
    ----------
    common : what they were all fitted on, as a fit with no curve.
    means : for each of `kept_categories`, the means of the subgroups that `subgroups_of` numbers.
    """

    variables: tuple[str, ...]
    common: Fitted
    means: tuple[tuple[CoupleMeans, ...], ...]

    @property
    def whole(self) -> CoupleMeans:
        """Over all the rows."""
        return self.means[0][0]

    def by_labels(self, categories: tuple[int, ...]) -> tuple[CoupleMeans, ...] | None:
        """For these of the categorical covariates, in their order, if the fit has kept them."""
        kept = dict(zip(kept_categories(self.common.covariates), self.means, strict=True))
        return kept.get(categories)


def kept_categories(covariates: Covariates) -> list[tuple[int, ...]]:
    """None of the categorical covariates, each one alone, and all together."""
    numbers = tuple(range(len(covariates.categorical)))
    return list(dict.fromkeys([(), *((number,) for number in numbers), numbers]))


def subgroups_of(covariates: Covariates, categories: tuple[int, ...], levels: Array) -> Array:
    """For each of the `levels`, the number of its labels in these categorical covariates.

    Only the combinations that occur among them are numbered.
    """
    codes = covariates.level_codes()[levels][:, list(categories)]
    keys = np.column_stack([np.zeros(len(levels), np.int64), codes])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()
