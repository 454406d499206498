"""Series that take turns in a table are told from labels that fall at random."""

import numpy as np
import pytest

from ckt_dask.engine.order import _take_turns


@pytest.mark.parametrize(("n_labels", "n_each"), [(2, 200), (100, 20), (1000, 3), (1000, 20)])
def test_a_panel_takes_turns_and_random_labels_do_not(n_labels, n_each):
    rng = np.random.default_rng(0)
    assert _take_turns(np.tile(np.arange(n_labels), n_each))
    assert _take_turns(np.concatenate([rng.permutation(n_labels) for _ in range(n_each)]))
    at_random = rng.integers(n_labels, size=(100, n_labels * n_each))
    assert sum(map(_take_turns, at_random)) <= 2
