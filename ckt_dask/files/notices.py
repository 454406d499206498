"""Warnings that reach the user from wherever a file is read."""

import warnings


def warn(message: str) -> None:
    """Warn the user, even from a worker."""
    import distributed

    try:
        distributed.get_worker()
    except ValueError:
        return warnings.warn(message, stacklevel=2)
    # The client shows it, so the worker need not.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)
        distributed.warn(message)
