"""Blocks that an exact model keeps, for as long as it lives."""

from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task


class Held:
    """Blocks on the workers or in this process. Pickling fetches them, so a copy stands alone."""

    def __init__(self, blocks: Sequence[Any]) -> None:
        self.blocks = list(blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def map(self, function: Callable[..., Any], **constants: Any) -> list[Delayed]:
        return [
            task(function, block, **constants)
            if isinstance(block, Delayed)
            else task(function, block=block, **constants)
            for block in self.blocks
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.blocks[0], Delayed):
            return Held, (self.blocks,)
        with Runner() as runner:
            return Held, (runner.compute("Fetching", self.blocks),)
