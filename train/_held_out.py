"""Training from measurements alone: the network gets most of each b, and is scored on the rest.

That is the self-supervision of Yaman et al. (2020). Noise in the held-out rows is independent of the
estimate, so it adds only a constant to the expected error.
"""

from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchl1l2.io.source import describe
from torchl1l2.operators import Identity, Mask, Operator

from ._batches import Batch
from ._checks import DataError
from ._own_data import SignalDataModule
from ._random import Stream, seeded
from ._sources import Rows

_SPLITS = 32
_HELD_SHARE = 0.1  # so that the network meets nearly the A that it will be used with


class HeldOutData(SignalDataModule):
    """A batch is `(split, kept rows, held-out rows)`. Validation and test use the first split."""

    def __init__(self, A: Operator, rows: Rows, basis: Operator | None, shape: Any, **options: Any) -> None:
        m = A.shape[0]
        if rows.shape != (m,) or m < 2:
            raise DataError(
                f"measurements must have a column for each of the {m} rows of A, and at least two, "
                f"got {describe((rows.count, *rows.shape))}"
            )
        super().__init__(Identity(m), rows, **options)
        self.sensing, self.basis, self.shape = A, basis, shape or (A.shape[1],)
        whole, held = A if basis is None else A @ basis, max(1, round(_HELD_SHARE * m))
        orders = [
            torch.randperm(m, generator=seeded(self.seed, Stream.MASK, split)) for split in range(_SPLITS)
        ]
        self._rows = [(Mask(m, order[held:].sort().values), Mask(m, order[:held])) for order in orders]
        self.operators = [whole, *(kept @ whole for kept, _ in self._rows)]

    def scored(self, matrix: int, network: Any, b: Tensor) -> Tensor:
        return self._rows[matrix - 1][1](network.A(super().scored(matrix, network, b)))

    def sample(self, size: int = 10_000) -> Tensor:
        raise DataError("signals were not given to this run, so there are none to sample")

    def __str__(self) -> str:
        return (
            f"{self._signals.count:,} rows of {self.sensing.shape[0]:,} measurements, without their signals: "
            "every score is that of held-out measurements"
        )

    def _batch(self, stream: Stream, places: np.ndarray, generator: Generator) -> Batch:
        b = self._signals.take(self._members(stream, places))
        split = int(torch.randint(_SPLITS, (), generator=generator)) if stream == Stream.TRAINING else 0
        kept, held = self._rows[split]
        return Batch(1 + split, kept(b), held(b))
