"""Fixtures for all the tests."""

import pytest

from ckt_dask.cli.connect import local_client


@pytest.fixture(scope="module")
def cluster():
    """A Client on two one-thread worker processes. It stays the default until the module ends."""
    with local_client(2, threads_per_worker=1) as client:
        yield client
