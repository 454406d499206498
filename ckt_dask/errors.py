"""The errors that we raise on purpose, so that the command can tell them from our own bugs."""


class InputError(ValueError):
    """The data, a file or a parameter is at fault. The message gives the cause and the way out.

    Examples
    --------
    >>> from ckt_dask import InputError, datasets, estimate
    >>> try:
    ...     estimate(datasets.load_weather(), ("temp_max", "wind"), weights="precipitation")
    ... except InputError as error:
    ...     "sample_weight=" in str(error)
    True
    """


class SetupError(RuntimeError):
    """The cluster or the installation is at fault. The message gives the cause and the way out."""


class MissingExtraError(SetupError, ImportError):
    """A worker cannot load an optional package."""
