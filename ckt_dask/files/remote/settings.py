"""The command's storage options, which never stand on its command line."""

import json
import os
from typing import Any

from ckt_dask.errors import InputError

VARIABLE = "CKT_STORAGE_OPTIONS"


def read_storage_options(path: str | None) -> dict[str, Any] | None:
    """Read JSON from the file, or else from the environment. No message quotes either."""
    text: str | bytes = os.environ.get(VARIABLE, "")
    if path is not None:
        try:
            with open(os.path.expanduser(path), "rb") as stream:
                text = stream.read()
        except OSError as error:
            raise InputError(
                f"The file of --storage-options cannot be read ({error.strerror}). Check it."
            ) from None
    elif not text.strip():
        return None
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):
        raise InputError(
            f"{VARIABLE if path is None else 'The file of --storage-options'} does not hold a JSON "
            'object. Write it with double quotes, as in {"key": "...", "anon": false}.'
        )
    return options
