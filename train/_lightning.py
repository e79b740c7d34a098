"""What training and sharded recovery both need from Lightning."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import Popen
from typing import Any

import torch
from lightning.pytorch import Trainer

from ._signals import StopRequest

# Advice that does not apply here: data is made on the fly, and the run's folder holds more than checkpoints.
_ADVICE = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*is smaller than the logging interval",
    ".*across ranks is zero",  # on resuming a run that has finished
    "You're resuming from a checkpoint that ended before",  # a batch depends on the step alone
    "The dirpath has changed",  # on resuming a run that was moved: no best checkpoint is tracked
    ".*LeafSpec",
)
_launched: list[Popen[bytes]] = []


def make_trainer(accelerator: str, devices: int, num_nodes: int, **options: Any) -> Trainer:
    """A quiet trainer that uses DDP if there is more than one process, and leaves sharding to the caller."""
    trainer = Trainer(
        accelerator=accelerator,
        devices=devices,
        num_nodes=num_nodes,
        strategy="ddp" if devices * num_nodes > 1 else "auto",
        use_distributed_sampler=False,
        inference_mode=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        # Under SLURM, Lightning starts from any hpc_ckpt_* in this folder, whichever run left it there.
        default_root_dir=os.devnull,
        **options,
    )
    # The caller handles signals. Lightning's handlers make SIGTERM end training with exit code 0 and do
    # nothing in prediction, and they start a collective operation that the other processes do not expect.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def started_processes(trainer: Trainer) -> list[Popen[bytes]]:
    """The launcher's own list. It is empty in all but the first process, and under torchrun or srun."""
    global _launched
    # Only a script's first trainer launches; later ones work with the same processes.
    _launched = getattr(trainer.strategy.launcher, "procs", None) or _launched
    return _launched if trainer.world_size > 1 else []


def agreed_to_stop(trainer: Trainer, stop: StopRequest) -> bool:
    """Make a signal to any process known to all. All must call this, and all get the same answer."""
    number = stop.number
    if trainer.world_size > 1:
        own = torch.tensor(number, device=trainer.strategy.root_device)
        number = int(trainer.strategy.reduce(own, reduce_op="max"))
    if number and not stop.number:
        stop.number = number
    return number != 0


@contextmanager
def no_orphans(trainer: Trainer) -> Iterator[None]:
    """If the block fails, end the processes that the trainer has started: they would wait for this one."""
    try:
        yield
    except BaseException:
        started = started_processes(trainer)
        while started:
            process = started.pop()  # Lightning kills this process if one that is on the list fails
            process.kill()
            process.wait()
        raise


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _ADVICE:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def own_process_group() -> Iterator[None]:
    """Undo what a DDP launch leaves behind, so that a multirun's next job can launch its own processes."""
    environment, threads = dict(os.environ), torch.get_num_threads()
    try:
        yield
    finally:
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        os.environ.clear()
        os.environ.update(environment)
        torch.set_num_threads(threads)
