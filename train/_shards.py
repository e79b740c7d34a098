"""Recovery of a large data set by several processes."""

import dataclasses
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.accelerators import MPSAccelerator
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchl1l2.common.checks import check_integer
from torchl1l2.common.tensors import as_tensor

from ._lightning import agreed_to_stop, make_trainer, no_orphans, quiet_lightning, started_processes
from ._signals import Stopped, StopRequest

Result = TypeVar("Result")

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_POLL_SECONDS = 0.005  # between looks at whether the other processes are done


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
            such as a `LearnedPPGA`, is moved to the process's device for the call, and back after it.
        b: `(problems, m)`: a tensor, or an array. Of a memory-mapped one, each process reads only its share.
        batch_size: The problems in one call of the solver. The batches do not depend on the process count.
        devices: Processes on each machine.
        num_nodes: Machines.
        accelerator: As in Lightning's `Trainer`, but "auto" keeps double precision off Apple's MPS.

    Returns:
        On the first process, the joined results on the CPU, in the order of `b`. On the others, None.

    Raises:
        SystemExit: With code 143 on SIGTERM, unless the program has its own handler for that. On the first
            process, `args[1]` maps the first row of each finished batch to its result.
    """
    if not callable(solver):
        raise TypeError(f"solver must be callable, got {type(solver).__name__}")
    if len(getattr(b, "shape", ())) != 2:
        raise ValueError(
            f"b must be an array of shape (problems, m), got {getattr(b, 'shape', type(b).__name__)}"
        )
    for name, value in (("batch_size", batch_size), ("devices", devices), ("num_nodes", num_nodes)):
        check_integer(value, name, at_least=1)
    if accelerator == "auto" and MPSAccelerator.is_available():
        dtypes = {tensor.dtype for tensor in (_rows(b, 0, 1), *_tensors_of(solver))}
        accelerator = "cpu" if dtypes & {torch.float64, torch.complex128} else accelerator
    stop = StopRequest(deferred=True)
    shard = _Shard(solver, b, batch_size, stop)
    unhandled = [
        number for number, default in _DEFAULT_HANDLERS.items() if signal.getsignal(number) == default
    ]
    with stop.listening(unhandled), _returned_home(solver), quiet_lightning(), torch.no_grad():
        trainer = make_trainer(accelerator, devices, num_nodes, logger=False, enable_checkpointing=False)
        try:
            with no_orphans(trainer):
                trainer.predict(shard, return_predictions=False)
        except (Exception, Stopped):
            if not stop.number:  # a signal can also surface as the failure of another process
                raise
    if stop.number:
        raise _ending(stop, shard.results) if trainer.is_global_zero else SystemExit(0)
    return _join([shard.results[start] for start in shard.starts]) if trainer.is_global_zero else None


def _ending(stop: StopRequest, results: dict[int, Any]) -> BaseException:
    """For the first process. The others exit with 0, or a launcher would kill it before it saves anything."""
    if stop.number == signal.SIGINT:
        return KeyboardInterrupt()
    ending = SystemExit(stop.exit_code)
    ending.args += (dict(sorted(results.items())),)
    return ending


def _rows(b: Any, start: int, count: int) -> Tensor:
    rows = b[start : start + count]
    return as_tensor(rows if isinstance(rows, Tensor) else np.array(rows), "b")


def _tensors_of(solver: Any) -> list[Tensor]:
    return [*solver.parameters(), *solver.buffers()] if isinstance(solver, nn.Module) else []


@contextmanager
def _returned_home(solver: Any) -> Iterator[None]:
    """Lightning leaves a module on the CPU, wherever it came from."""
    tensors = _tensors_of(solver)
    # The largest decides, as a module on any device may hold a scalar on the CPU.
    home = max(tensors, key=Tensor.numel).device if tensors else None
    try:
        yield
    finally:
        if home is not None:
            solver.to(home)


class _Shard(LightningModule):
    """One process's batches. A signal drops the rest of them, but the results are gathered all the same."""

    def __init__(self, solver: Callable[[Tensor], Any], b: Any, batch_size: int, stop: StopRequest) -> None:
        super().__init__()
        self.solver, self.b, self.batch_size, self.stop = solver, b, batch_size, stop
        self.starts = range(0, max(b.shape[0], 1), batch_size)  # no problems still make one, empty, batch
        self.results: dict[int, Any] = {}

    def predict_dataloader(self) -> DataLoader:
        # One step for the whole share, as Lightning expects as many from each process. A generator of its own
        # keeps the loader off the global one.
        one_step: Any = [self.global_rank]
        return DataLoader(one_step, batch_size=None, generator=torch.Generator())

    def predict_step(self, rank: int) -> bool:
        try:
            for start in self.starts[rank :: self.trainer.world_size]:
                with self.stop.at_once():
                    result = self.solver(_rows(self.b, start, self.batch_size).to(self.device))
                self.results[start] = _to_cpu(result)
        except (Exception, Stopped):
            if not self.stop.number:  # a solver may turn `Stopped` into an error of its own
                raise
        return True  # Lightning warns about None

    def on_predict_end(self) -> None:
        if self.trainer.world_size > 1:
            self._wait_for_the_others()
            agreed_to_stop(self.trainer, self.stop)
            shards: Any = [None] * self.trainer.world_size if self.global_rank == 0 else None
            torch.distributed.gather_object(self.results, shards)
            for results in shards or []:
                self.results.update(results)

    def _wait_for_the_others(self) -> None:
        """By polling, since a process that waits inside a collective operation handles no signals."""
        all_done: Any = torch.distributed.barrier(async_op=True)
        untold = list(started_processes(self.trainer))
        while not all_done.is_completed():
            while self.stop.number and untold:
                untold.pop().terminate()
            time.sleep(_POLL_SECONDS)
        all_done.wait()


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
