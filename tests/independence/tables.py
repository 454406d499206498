"""Tables whose truth is known, for the test of independence."""

import numpy as np
import pandas as pd
from scipy import signal

from ckt_dask import independence

FORMS = {
    "rising": lambda first, second, z: second + 0.3 * first,
    "changing": lambda first, second, z: second + 0.4 * np.sign(z) * first,
    "bent": lambda first, second, z: second + 0.6 * np.abs(first),
    "spread": lambda first, second, z: second * np.exp(0.35 * first),
}


def confounded(seed, n=600, form=None):
    """z and w move the level and the spread of both x and y, whose noises have this `form`."""
    z, w, first, second = np.random.default_rng(seed).normal(size=(4, n))
    if form is not None:
        second = FORMS[form](first, second, z)
    level, scale = z**2 + np.sin(2 * w), np.exp(0.4 * np.tanh(z))
    return pd.DataFrame({"x": level + scale * first, "y": level + scale * second, "z": z, "w": w})


def series(rng, memory, *shape):
    """Autoregressive along the last axis, with a variance of 1."""
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[..., 100:]


def run(table, **options):
    """Between x and y, given all the other columns."""
    table = pd.DataFrame(table)
    given = [name for name in table if name not in ("x", "y")]
    return independence(table, ("x", "y"), given, **options)


def rejections(draw, count=40):
    """Of so many seeded tables. A valid test rejects over 6 of 40 once in 300 times."""
    return sum(draw(np.random.default_rng(seed)).pvalue < 0.05 for seed in range(count))
