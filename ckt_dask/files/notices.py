"""Warnings that reach the user from wherever a file is read."""

import sys
import warnings


def warn(message: str) -> None:
    """Warn the user, even from a worker."""
    # A worker has imported it, and nobody else should pay for the import.
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return warnings.warn(message, stacklevel=2)
    try:
        distributed.get_worker()
    except ValueError:
        return warnings.warn(message, stacklevel=2)
    # The client shows it, so the worker need not.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)
        distributed.warn(message)
