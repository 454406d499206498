"""The stage between reading and pairing."""

import numpy as np

from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.codes import with_code_warnings
from ckt_dask.margins.study import Policy, Setting, Study, study_sample
from ckt_dask.rows.prepared import PreparedRows


def remove_margins(rows: PreparedRows, policy: Policy) -> tuple[PreparedRows, Study]:
    """The rows as they are to be paired. The sample itself stays on the workers."""
    reading = rows.reading
    regressors = Regressors.of(rows.covariates, reading.nuisance)
    setting = Setting(
        rows.covariates, regressors, rows.support, reading.variables, rows.stretches, rows.seed
    )
    stage, studying = "Fitting margins", with_code_warnings(study_sample)
    study = rows.runner.call(stage, studying, rows.sample(), setting=setting, policy=policy)
    if study.adjustment is None:
        return rows, study
    covariates, projection = rows.covariates.subset(study.paired)
    level_rows = np.bincount(projection.level, reading.level_rows)
    return rows.mapped(study.adjustment, covariates, level_rows), study
