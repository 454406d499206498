"""Build Dask frames whose partitions keep the types that they were given."""

from typing import Any


def without_string_conversion(frame: Any) -> Any:
    """Undo the conversion of text and objects that Dask adds to a frame that it has just built.

    Turning off ``dataframe.convert-string`` instead would change it for every thread.
    """
    from dask.dataframe.dask_expr import new_collection

    converts = type(frame.expr).__name__ == "ArrowStringConversion"
    return new_collection(frame.expr.frame) if converts else frame
