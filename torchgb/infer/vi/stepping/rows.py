"""Draw the rows of subsampled plates, at a cost that does not grow with those left out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchgb.infer.density.evaluation.handle import uniform
from torchgb.kernels.simd import strict


class Subsamples(Messenger):
    """Notes the plates that draw their own rows, and gives them these in turn, if there are any."""

    def __init__(self, rows: Sequence[Tensor] = ()) -> None:
        super().__init__()
        self._rows = iter(rows)
        #: Each one's size, and that of its batch.
        self.plates: list[tuple[int, int]] = []

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) and msg["value"] is None:
            size, batch = msg["fn"].size, msg["fn"].subsample_size
            if batch is not None and batch < size:
                self.plates.append((size, batch))
                msg["value"] = next(self._rows, None)


class Batches:
    """Maps seeds to a table (seeds, batch) for each plate: distinct rows, in random order."""

    def __init__(self, plates: Sequence[tuple[int, int]]) -> None:
        self._plates = [(np.zeros(size // 8 + 1, np.uint8), size, batch) for size, batch in plates]

    def __call__(self, seeds: np.ndarray) -> list[np.ndarray]:
        return [_draw(seeds, at, *plate) for at, plate in enumerate(self._plates)]


@strict
def _draw(seeds: np.ndarray, plate: int, taken: np.ndarray, size: int, batch: int) -> np.ndarray:
    """A row that is taken is drawn again. `taken` has a bit for each, and is left clear."""
    rows, stream = np.empty((len(seeds), batch), np.int64), np.empty(1, np.uint64)
    for step in range(len(seeds)):
        stream[0] = np.uint64(seeds[step]) + (np.uint64(plate) << np.uint64(53))
        count = 0
        while count < batch:
            row = int(uniform(stream) * size)
            if not taken[row >> 3] & (1 << (row & 7)):
                taken[row >> 3] |= 1 << (row & 7)
                rows[step, count] = row
                count += 1
        for row in rows[step]:
            taken[row >> 3] = 0
    return rows
