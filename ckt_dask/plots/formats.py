"""The formats of figures, known without importing Matplotlib."""

import os

from ckt_dask.errors import InputError
from ckt_dask.files.remote.address import PathLike, locate

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "tif", "tiff", "webp")


def figure_format(path: PathLike) -> str:
    path = str(locate(path))
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"The name {path} does not say which kind of figure to write. End it in "
            f"{', '.join(f'.{name}' for name in _FORMATS)}."
        )
    return suffix
