"""Recovery of a large data set by several processes."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchl1l2.common.checks import check_integer
from torchl1l2.common.tensors import as_tensor

from ._lightning import make_trainer, quiet_lightning

Result = TypeVar("Result")


def recover_in_shards(
    solver: Callable[[Tensor], Result],
    b: Any,
    *,
    batch_size: int = 256,
    devices: int = 1,
    num_nodes: int = 1,
    accelerator: str = "auto",
) -> Result | None:
    """Apply a solver to many measurements, dealing batches out to the processes of a Lightning DDP launch.

    Every process runs the whole calling script, and must pass the same arguments. Unless a launcher such as
    `torchrun` has started them all, the first call starts the others by running the script again, so this
    cannot be used with several devices from a notebook. Later calls use the same processes.

    Args:
        solver: Maps a batch `(batch, m)` to a tensor, a `Recovery` or a `Solution` without history. A module,
            such as a `LearnedPPGA`, is moved to the process's device for the call.
        b: `(problems, m)`: a tensor, or an array. Of a memory-mapped one, each process reads only its share.
        batch_size: The problems in one call of the solver. The batches do not depend on the process count.
        devices: Processes on each machine.
        num_nodes: Machines.
        accelerator: As in Lightning's `Trainer`.

    Returns:
        On the first process, the joined results on the CPU, in the order of `b`. On the others, None.
    """
    if not callable(solver):
        raise TypeError(f"solver must be callable, got {type(solver).__name__}")
    if len(getattr(b, "shape", ())) != 2:
        raise ValueError(
            f"b must be an array of shape (problems, m), got {getattr(b, 'shape', type(b).__name__)}"
        )
    for name, value in (("batch_size", batch_size), ("devices", devices), ("num_nodes", num_nodes)):
        check_integer(value, name, at_least=1)
    home = next(solver.parameters(), torch.empty(0)).device if isinstance(solver, nn.Module) else None
    shard = _Shard(solver, b, batch_size)
    with quiet_lightning(), torch.no_grad():
        trainer = make_trainer(accelerator, devices, num_nodes, logger=False, enable_checkpointing=False)
        trainer.predict(shard, return_predictions=False)
    if isinstance(solver, nn.Module):
        solver.to(home)
    return _join([shard.results[start] for start in shard.starts]) if trainer.is_global_zero else None


class _Shard(LightningModule):
    def __init__(self, solver: Callable[[Tensor], Any], b: Any, batch_size: int) -> None:
        super().__init__()
        self.solver, self.b, self.batch_size = solver, b, batch_size
        self.starts = range(0, max(b.shape[0], 1), batch_size)  # no problems still make one, empty, batch
        self.results: dict[int, Any] = {}

    def predict_dataloader(self) -> DataLoader:
        # Lightning's own sampler would repeat problems to even out the ranks. This pads with batches to skip.
        ranks = self.trainer.world_size
        rounds = range(0, len(self.starts), ranks)
        starts: Any = [(first + self.global_rank) * self.batch_size for first in rounds]
        return DataLoader(starts, batch_size=None, generator=torch.Generator())

    def predict_step(self, start: int) -> bool:
        if start in self.starts:
            rows = self.b[start : start + self.batch_size]
            batch = as_tensor(rows if isinstance(rows, Tensor) else np.array(rows), "b").to(self.device)
            self.results[start] = _to_cpu(self.solver(batch))
        return True  # Lightning warns about None

    def on_predict_end(self) -> None:
        if self.trainer.world_size > 1:
            shards: Any = [None] * self.trainer.world_size if self.global_rank == 0 else None
            torch.distributed.gather_object(self.results, shards)
            for results in shards or []:
                self.results.update(results)


def _to_cpu(result: Any) -> Any:
    if isinstance(result, Tensor):
        return result.cpu()
    if dataclasses.is_dataclass(result) and not isinstance(result, type):
        parts = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        if all(part is None or isinstance(part, Tensor) for part in parts.values()):
            return dataclasses.replace(
                result, **{name: part.cpu() for name, part in parts.items() if part is not None}
            )
    raise TypeError(
        f"solver must return a tensor, a Recovery or a Solution without history, got {type(result).__name__}"
    )


def _join(results: list[Any]) -> Any:
    first = results[0]
    if isinstance(first, Tensor):
        return torch.cat(results)
    names = [field.name for field in dataclasses.fields(first) if getattr(first, field.name) is not None]
    return dataclasses.replace(
        first, **{name: torch.cat([getattr(part, name) for part in results]) for name in names}
    )
