"""Seeded synthetic data."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchl1l2.operators import Operator

from ._batches import Batch, SeededData, with_noise
from ._checks import Range, check_count, check_settings
from ._config import DataConfig
from ._operators import configured_basis, configured_operator, training_matrices
from ._random import Stream, seeded, uniform


class Distribution(NamedTuple):
    density: Range
    decades: Range | None
    snr_db: Range | None
    noise_free: float
    m: int  # the rows that `density` is meant for


class SparseDataModule(SeededData):
    """Random sparse signals and their measurements, new at each step and on each process.

    A range is one number or `(low, high)`, drawn from uniformly for each signal.

    Args:
        A: A matrix `(m, n)`, or anything else that `operators.as_operator` takes.
        density: Range of the chance that an entry is not zero.
        decades: Range of D: magnitudes are log-uniform from 1 to `10^D`. None makes them standard normal.
        snr_db: Range of the signal-to-noise ratio of b. None adds no noise.
        noise_free: The share of signals without noise, where `snr_db` is `(low, high)`.
        batch_size: For each process.
        validation_size: The signals in the fixed validation set.
        test_size: The signals in the fixed test set.
        steps_per_epoch: The batches between two validations.
        workers: Processes that make the training batches. They do not change the result.
        seed: Settles every signal and its noise.
    """

    def __init__(
        self,
        A: Any,
        *,
        density: Range = (0.02, 0.2),
        decades: Range | None = None,
        snr_db: Range | None = (10, 50),
        noise_free: float = 0.2,
        batch_size: int = 32,
        validation_size: int = 128,
        test_size: int = 1000,
        steps_per_epoch: int = 50,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(A, workers, seed)
        self.config = Distribution(density, decades, snr_db, noise_free, self.test_operator.shape[0])
        check_settings(
            **self.config._asdict(),
            batch_size=batch_size,
            validation_size=validation_size,
            test_size=test_size,
        )
        check_count(steps_per_epoch, "steps_per_epoch")
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self._sizes = {Stream.VALIDATION: validation_size, Stream.TEST: test_size}

    def training_batch(self, step: int, rank: int = 0, world_size: int = 1) -> Batch:
        generator = seeded(self.seed, Stream.TRAINING, rank, step)
        trained_on = range(len(self.operators))[2:] or [0]  # a pool starts with those for test and validation
        matrix = trained_on[int(torch.randint(len(trained_on), (), generator=generator))]
        return Batch(matrix, *draw(self.config, self.operators[matrix], self.batch_size, generator))

    def _full_epoch(self) -> int:
        return self.steps_per_epoch

    def _fixed_batch(self, stream: Stream, number: int) -> Batch:
        matrix = 0 if stream == Stream.TEST else min(1, len(self.operators) - 1)
        generator = seeded(self.seed, stream)
        return Batch(matrix, *draw(self.config, self.operators[matrix], self._sizes[stream], generator))


class SyntheticData(SparseDataModule):
    """As the settings describe it. Validation and test have random matrices from outside the pool."""

    def __init__(self, config: DataConfig, seed: int, steps_per_epoch: int, has_pool: bool = True) -> None:
        shape = config.signal_shape
        operators = [configured_operator(config, shape, seed)]
        if config.has_random_matrix and has_pool:
            operators += training_matrices(config, operators[0].shape[1], seed)
        basis = configured_basis(config, shape or operators[0].shape[1:], seed)
        if basis is not None:
            operators = [A @ basis for A in operators]
        super().__init__(
            operators[0],
            density=config.density,
            decades=config.decades,
            seed=seed,
            steps_per_epoch=steps_per_epoch,
            **config.sampling,
        )
        self.operators[1:] = operators[1:]


def draw(config: Distribution, A: Operator, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Measurements `(size, m)` and their signals `(size, n)`, none of which is 0."""
    m, n = A.shape
    dtype = torch.complex64 if A.is_complex else torch.float32
    density = uniform(config.density, size, generator) * m / config.m
    lots = torch.rand(size, n, generator=generator)
    support = (lots < density) | (lots == lots.amin(-1, keepdim=True))
    values = torch.randn(size, n, generator=generator, dtype=dtype)
    if config.decades is not None:
        exponents = uniform(config.decades, size, generator) * torch.rand(size, n, generator=generator)
        values = values.sgn() * 10**exponents
    x = values * support
    return with_noise(A(x), config.snr_db, config.noise_free, generator), x
