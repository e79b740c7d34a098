"""Seeded synthetic data. A batch is a function of the seed, the rank and the step, and of nothing else.

So ranks and workers never repeat one another, and a resumed run sees the batches that it would have seen.
"""

import os
import signal
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchl1l2 import problems
from torchl1l2.io.read import read_matrix
from torchl1l2.operators import Operator, as_operator

from ._config import ConfigError, DataConfig, bounds

_MATRIX, _TRAINING, _VALIDATION, _TEST = range(4)  # the streams of random numbers
_WORKER_GRACE = 10.0  # seconds; the training process needs at most one more batch before it stops


class Batch(NamedTuple):
    matrix: int  # an index into `SyntheticData.operators`
    b: Tensor
    x: Tensor


class SyntheticData(LightningDataModule):
    """Sparse signals measured by a pool of matrices. Validation and test use matrices from outside it.

    Args:
        config: The distribution.
        seed: Settles every matrix and signal.
        steps_per_epoch: An epoch is just the stretch between two validations.
    """

    def __init__(self, config: DataConfig, seed: int, steps_per_epoch: int) -> None:
        super().__init__()
        self.config, self.seed, self.steps_per_epoch = config, seed, steps_per_epoch
        if config.kind == "file":
            self.operators = [_read_operator(config)]
        else:
            places = torch.linspace(0, 1, config.matrices).tolist() if config.matrices > 1 else [0.5]
            self.operators = [self._matrix(index, place) for index, place in enumerate([None, None, *places])]

    @property
    def test_operator(self) -> Operator:
        return self.operators[0]

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        first = self.trainer.global_step
        end = first - first % self.steps_per_epoch + self.steps_per_epoch  # a run can resume at any step
        steps = range(first, min(end, self.trainer.max_steps))
        batches = TrainingBatches(self.config, self.seed, self.operators, self.trainer.global_rank, steps)
        return _loader(batches, self.config.workers)

    def val_dataloader(self) -> DataLoader:
        return _loader([self._fixed_set(1, self.config.validation_size, _VALIDATION)])

    def test_dataloader(self) -> DataLoader:
        return _loader([self._fixed_set(0, self.config.test_size, _TEST)])

    def _fixed_set(self, matrix: int, size: int, stream: int) -> Batch:
        matrix = min(matrix, len(self.operators) - 1)
        return Batch(matrix, *draw(self.config, self.operators[matrix], size, _generator(self.seed, stream)))

    def _matrix(self, index: int, place: float | None) -> Operator:
        """A training matrix from `place` along the range of row counts, or else a held-out one of m rows."""
        config, generator = self.config, _generator(self.seed, _MATRIX, index)
        assert config.m is not None
        assert config.n is not None
        low, high = bounds(config.row_factor)
        m = config.m if place is None else max(1, round(config.m * low * (high / low) ** place))
        if config.kind == "gaussian":
            return as_operator(problems.gaussian_matrix(m, config.n, seed=generator).float())
        oversampling = sum(bounds(config.oversampling)) / 2
        if place is not None:
            oversampling = float(_uniform(config.oversampling, 1, generator))
        return as_operator(
            problems.dct_matrix(m, config.n, oversampling=oversampling, seed=generator).float()
        )


class TrainingBatches(Dataset):
    """One rank's batches for a range of steps."""

    def __init__(
        self, config: DataConfig, seed: int, operators: list[Operator], rank: int, steps: range
    ) -> None:
        self.config, self.seed, self.operators, self.rank, self.steps = config, seed, operators, rank, steps

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Batch:
        generator = _generator(self.seed, _TRAINING, self.rank, self.steps[index])
        held_out = len(self.operators) - self.config.matrices
        matrix = held_out + int(torch.randint(self.config.matrices, (), generator=generator))
        return Batch(matrix, *draw(self.config, self.operators[matrix], self.config.batch_size, generator))


def draw(config: DataConfig, A: Operator, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Measurements `(size, m)` and their signals `(size, n)`, none of which is 0."""
    m, n = A.shape
    dtype = torch.complex64 if A.is_complex else torch.float32
    density = _uniform(config.density, size, generator) * m / (config.m or m)
    lots = torch.rand(size, n, generator=generator)
    support = (lots < density) | (lots == lots.amin(-1, keepdim=True))
    values = torch.randn(size, n, generator=generator, dtype=dtype)
    if config.decades is not None:
        exponents = _uniform(config.decades, size, generator) * torch.rand(size, n, generator=generator)
        values = values.sgn() * 10**exponents
    x = values * support
    b = A(x)
    if config.snr_db is None:
        return b, x
    level = b.abs().square().mean(-1, keepdim=True).sqrt() * 10 ** (
        -_uniform(config.snr_db, size, generator) / 20
    )
    if isinstance(config.snr_db, list):
        level = level * (torch.rand(size, 1, generator=generator) >= config.noise_free)
    return b + level * torch.randn(size, m, generator=generator, dtype=dtype), x


def _read_operator(config: DataConfig) -> Operator:
    assert config.path is not None
    try:
        matrix = read_matrix(config.path, config.variable)
    except (ValueError, OSError) as error:
        raise ConfigError(f"data.path: {error}") from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ConfigError(f"data.path must hold one matrix (m, n), got shape {matrix.shape}")
    if abs(matrix).max() == 0:
        raise ConfigError(f"data.path must hold a matrix that is not all zero, got {config.path}")
    return as_operator(matrix.astype(np.complex64 if matrix.dtype.kind == "c" else np.float32))


def _uniform(value_range: Any, size: int, generator: torch.Generator) -> Tensor:
    low, high = bounds(value_range)
    return low + (high - low) * torch.rand(size, 1, generator=generator)


def _generator(seed: int, *stream: int) -> torch.Generator:
    return torch.Generator().manual_seed(
        int(np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)[0])
    )


def _loader(batches: Any, workers: int = 0) -> DataLoader:
    # Without a generator of its own, a DataLoader draws from the global one.
    return DataLoader(
        batches,
        batch_size=None,
        num_workers=workers,
        worker_init_fn=_outlive_signals,
        generator=torch.Generator(),
    )


def _outlive_signals(worker: int) -> None:
    """Terminals and schedulers signal the workers too, and the death of one would fail the last step."""

    def end_later(*_: Any) -> None:
        timer = threading.Timer(_WORKER_GRACE, os._exit, [0])
        timer.daemon = True
        timer.start()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, end_later)  # also how Python ends a worker that is stuck
