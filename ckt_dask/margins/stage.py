"""The stage between reading and pairing."""

import warnings

import numpy as np

from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.codes import with_code_warnings
from ckt_dask.margins.study import Policy, Setting, Study, study_sample
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import SAMPLE_ROWS

# The seconds that this stage may take without a word.
_PATIENCE = 15


def remove_margins(rows: PreparedRows, policy: Policy) -> tuple[PreparedRows, Study]:
    """The rows as they are to be paired. The sample itself stays on the workers."""
    reading = rows.reading
    regressors = Regressors.of(rows.covariates, reading.nuisance)
    setting = Setting(
        rows.covariates, regressors, rows.support, reading.variables, rows.stretches, rows.seed
    )
    _announce(regressors, rows.n_rows)
    stage, studying = "Fitting margins", with_code_warnings(study_sample)
    study = rows.runner.call(stage, studying, rows.sample(), setting=setting, policy=policy)
    if study.adjustment is None:
        return rows, study
    covariates, projection = rows.covariates.subset(study.paired)
    level_rows = np.bincount(projection.level, reading.level_rows)
    return rows.mapped(study.adjustment, covariates, level_rows), study


def _announce(regressors: Regressors, n_rows: int) -> None:
    """Each label is a column of the margins and the tests. Measured on 20,000 rows, on one core."""
    n_labels = int(regressors.n_labels.sum())
    seconds = 3.5e-10 * min(n_rows, SAMPLE_ROWS) * n_labels**2 + 1.5e-8 * n_labels**3
    if seconds > _PATIENCE:
        warnings.warn(
            f"With {n_labels:,} labels in {regressors.names[regressors.n_labels.argmax()]!r}"
            f"{' and other columns' * int(regressors.n_labels.max() < n_labels)}, the margins and "
            f"tests alone will need roughly {float(f'{seconds:.1g}'):,.0f} seconds, and the curves "
            "may need as long again. If the labels are subjects, pass them as groups (--groups) "
            "instead. Otherwise, merging the rare ones is much faster.",
            stacklevel=2,
        )
