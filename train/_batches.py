"""What the data modules share. A batch is a function of the seed, the rank and the step, and of no state.

So ranks and workers never repeat one another, and a resumed run sees the batches that it would have seen.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchl1l2.operators import Operator, as_operator

from ._checks import Range, check_settings, is_range
from ._random import Stream, uniform

_WORKER_GRACE = 10.0  # seconds; the training process needs at most one more batch before it stops


class Batch(NamedTuple):
    matrix: int  # an index into the data module's `operators`
    b: Tensor
    x: Tensor


class SeededData(LightningDataModule):
    """Deals numbered batches out to processes and workers. A subclass says what is in them."""

    def __init__(self, A: Any, workers: int, seed: int) -> None:
        super().__init__()
        check_settings(workers=workers, seed=seed)
        self.operators = [own_operator(A)]
        self.workers, self.seed = workers, seed
        self._twins: dict[Any, Any] = {}

    @property
    def test_operator(self) -> Operator:
        return self.operators[0]

    @property
    def A(self) -> Operator:
        """The operator to build the network on: a copy, as the data is made on the CPU wherever that goes."""
        return deepcopy(self.test_operator)

    def training_batch(self, step: int, rank: int = 0, world_size: int = 1) -> Batch:
        raise NotImplementedError

    def scored(self, matrix: int, network: Any, b: Tensor) -> Tensor:
        """What each layer makes of a batch's b, to be compared with its x."""
        return self.bound(matrix, network).trajectory(b)

    def bound(self, matrix: int, network: Any) -> Any:
        """Given the network for the first operator, one for another that shares its parameters."""
        device = network.schedule.base.device
        if matrix and (key := (network, matrix, device)) not in self._twins:
            # The data loader goes on using its own copy on the CPU.
            self._twins[key] = network._sharing_schedule(deepcopy(self.operators[matrix]).to(device))
        return self._twins[key] if matrix else network

    def train_dataloader(self) -> DataLoader:
        rank, world_size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        batch = partial(self._without_trainer().training_batch, rank=rank, world_size=world_size)
        return _loader(batch, _Numbers(self._epoch_length(), self._batches_done), self.workers)

    def val_dataloader(self) -> DataLoader:
        return self._fixed_loader(Stream.VALIDATION)

    def test_dataloader(self) -> DataLoader:
        return self._fixed_loader(Stream.TEST)

    def _fixed_batch(self, stream: Stream, number: int) -> Batch:
        raise NotImplementedError

    def _fixed_length(self, stream: Stream) -> int:
        return 1

    def _fixed_loader(self, stream: Stream) -> DataLoader:
        """Every process gets all of the set, so that the score does not depend on how many there are."""
        return _loader(partial(self._fixed_batch, stream), _Numbers(self._fixed_length(stream)))

    def _full_epoch(self) -> int:
        raise NotImplementedError

    def _epoch_length(self) -> int:
        """A Trainer that reloads gets a short epoch after a stop in the middle of one, and at the end."""
        trainer: Any = self.trainer
        length, done = self._full_epoch(), self._batches_done()
        if trainer is None or trainer.reload_dataloaders_every_n_epochs != 1:
            return length
        length -= done % length
        last = trainer.max_steps * trainer.accumulate_grad_batches
        return length if trainer.max_steps < 0 else max(0, min(length, last - done))

    def _batches_done(self) -> int:
        return self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0

    def _without_trainer(self) -> "SeededData":
        """For workers, which on some systems get their data set by pickling."""
        detached = copy(self)
        detached.trainer, detached._twins = None, {}
        return detached


def own_operator(A: Any) -> Operator:
    """A copy on the CPU, which training neither moves nor changes."""
    operator = as_operator(A)
    if operator.batch_shape:
        raise ValueError(f"A must be one operator, got a batch of shape {operator.batch_shape}")
    return deepcopy(operator).cpu().requires_grad_(False)


def with_noise(b: Tensor, snr_db: Range | None, noise_free: float, generator: torch.Generator) -> Tensor:
    if snr_db is None:
        return b
    level = b.abs().square().mean(-1, keepdim=True).sqrt() * 10 ** (-uniform(snr_db, len(b), generator) / 20)
    if is_range(snr_db):
        level = level * (torch.rand(len(b), 1, generator=generator) >= noise_free)
    return b + level * torch.randn(b.shape, generator=generator, dtype=b.dtype)


class _Batches(Dataset):
    def __init__(self, batch: Callable[[int], Batch]) -> None:
        self.batch = batch

    @torch.no_grad()
    def __getitem__(self, number: int) -> Batch:
        return self.batch(number)


class _Numbers(DistributedSampler):
    """The batches of an epoch. Lightning would shard any other kind of sampler a second time."""

    def __init__(self, length: int, first: Callable[[], int] = int) -> None:
        self.length, self.first = length, first

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        first = self.first()
        yield from range(first, first + self.length)


def _loader(batch: Callable[[int], Batch], numbers: _Numbers, workers: int = 0) -> DataLoader:
    # Without a generator of its own, a DataLoader draws from the global one.
    return DataLoader(
        _Batches(batch),
        batch_size=None,
        sampler=numbers,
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
