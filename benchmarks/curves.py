"""The methods' errors on curves that are not in the paper."""

import argparse

import numpy as np
from common import Report, make_model, paper_error, parallel_map
from designs import CURVES, from_curve

CLASSIC = ("logit", "tree", "forest", "knn", "network")
METHODS = (*CLASSIC, "spline", "auto")


def errors(job: tuple[str, int]) -> list[float]:
    sample = from_curve(*job)
    fits = [sample.fit(make_model(method)) for method in METHODS]
    return [paper_error(fit.predict(sample.grid), sample.truth) for fit in fits]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30)
    n_samples = parser.parse_args().samples
    jobs = [(name, seed) for name in CURVES for seed in range(n_samples)]
    means = np.reshape(list(parallel_map(errors, jobs)), (len(CURVES), n_samples, -1)).mean(axis=1)
    ratios = means / means[:, : len(CLASSIC)].min(axis=1, keepdims=True)
    labels = [*CURVES, "geometric mean ratio", "worst ratio"]
    table = np.vstack([means, np.exp(np.log(ratios).mean(axis=0)), ratios.max(axis=0)]).tolist()
    rows = [
        {"curve": label, **dict(zip(METHODS, row, strict=True))}
        for label, row in zip(labels, table, strict=True)
    ]
    remark = f"{n_samples} samples each. Ratios are to the best of the first five on each curve."
    Report("curves").table("1000 x mean squared error", rows, remark)
