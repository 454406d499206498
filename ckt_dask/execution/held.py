"""Blocks that an exact model keeps, for as long as it lives."""

from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task


class Held:
    """Blocks on the workers or in this process. Pickling fetches them, so a copy stands alone."""

    def __init__(self, values: Sequence[Any]) -> None:
        self.blocks = list(values)

    def __len__(self) -> int:
        return len(self.blocks)

    def map(self, function: Callable[..., Any], **constants: Any) -> list[Delayed]:
        return [
            task(function, block, **constants)
            if isinstance(block, Delayed)
            else task(function, block=block, **constants)
            for block in self.blocks
        ]

    @property
    def values(self) -> list[Any]:
        """The blocks themselves, brought to this process."""
        if not isinstance(self.blocks[0], Delayed):
            return self.blocks
        with Runner() as runner:
            return runner.compute("Fetching", self.blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (self.values,)
