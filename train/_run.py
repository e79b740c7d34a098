"""One training run, from checked settings to the files in its folder."""

import json
import os
from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from omegaconf import OmegaConf
from tqdm.auto import tqdm

from torchl1l2.common.files import atomic_write

from . import _slurm
from ._checks import ConfigError
from ._config import (
    CHECKPOINT_FILE,
    CONFIG_FILE,
    JOB_VARIABLE,
    MATRIX_FILE,
    MODEL_FILE,
    Config,
    TrainerConfig,
    stored_settings,
    to_config,
)
from ._configured_data import configured_data
from ._denoising import DenoiserTraining
from ._lightning import agreed_to_stop, make_trainer, no_orphans, own_process_group, quiet_lightning
from ._loggers import configured_loggers
from ._module import UnrolledTraining
from ._network import as_built, configured_network, described, validation_error
from ._report import REPORT_FILES, write_report
from ._signals import StopRequest


def run(config: Config, stop: StopRequest) -> None:
    """Train, and on the first process write the model and its test results, unless asked to stop."""
    folder = Path(config.output)
    checkpoint = folder / CHECKPOINT_FILE
    _refuse_to_overwrite(folder, is_resumed=config.resume is not None)
    steps_done = _steps_done(checkpoint, config.trainer)
    data = configured_data(config)
    network = configured_network(config.model, data, afresh=config.trainer.denoising_steps > 0)
    start = deepcopy(network) if network.denoiser and not config.trainer.denoising_steps else None
    settled = replace(config, model=as_built(config.model, network))

    with quiet_lightning(), own_process_group():
        os.environ[JOB_VARIABLE] = json.dumps(asdict(settled))
        trainer = _recording_trainer(config.trainer, folder, stop)
        stop.deferred = True
        if trainer.is_global_zero:
            _start_folder(folder, config, settled)
            if config.data.is_own:
                print(f"{data}\n{described(network)}", flush=True)
                is_given = not config.data.has_random_matrix
                if not (is_given or config.learns_how_to_measure):
                    print("A is a random matrix of data.m rows. For your own, add data=file data.path=FILE")
        kind = DenoiserTraining if config.trainer.denoising_steps else UnrolledTraining
        module = kind(network, data, config.trainer, config.learns_how_to_measure)
        with no_orphans(trainer):
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint if steps_done else None)
        if not trainer.is_global_zero:
            if stop.number:
                # The first process reports the stop. A launcher would kill it on seeing another one fail.
                raise SystemExit(0)
            return
    stop.deferred = False
    stop.check()
    if start is not None and validation_error(data, start) < validation_error(data, network.cpu()):
        network = start
        print("Training did not improve on the pretrained network, so that is kept")
    network.cpu().save(folder / MODEL_FILE, None if config.data.basis is None else network.A.right)
    if config.model.learn_A:
        with atomic_write(folder / MATRIX_FILE) as scratch, scratch.open("wb") as file:
            np.save(file, network.A.to_dense().numpy(force=True))
    if config.learns_how_to_measure:
        data.test_operator.load_state_dict(network.A.state_dict())
    nmse = write_report(network, data, folder)
    print(f"Test NMSE {nmse:.1f} dB after {trainer.global_step} steps. The model is {folder / MODEL_FILE}")


def fitting_trainer(config: TrainerConfig, **options: Any) -> Trainer:
    return make_trainer(
        config.accelerator,
        config.devices,
        config.num_nodes,
        max_steps=config.steps,
        gradient_clip_val=config.gradient_clip,
        reload_dataloaders_every_n_epochs=1,
        num_sanity_val_steps=0,
        **options,
    )


def _recording_trainer(config: TrainerConfig, folder: Path, stop: StopRequest) -> Trainer:
    checkpoints = ModelCheckpoint(
        folder, Path(CHECKPOINT_FILE).stem, save_on_train_epoch_end=True, enable_version_counter=False
    )
    progress = [_Progress()] if config.progress else []
    loggers = configured_loggers(config.logger, folder)
    try:
        return fitting_trainer(
            config,
            logger=loggers or False,
            log_every_n_steps=min(10, config.validate_every),
            callbacks=[checkpoints, _SameOperator(), _StopBetweenSteps(stop), *progress],
            plugins=[_SafeCheckpoints()],
        )
    except (MisconfigurationException, ValueError) as error:
        raise ConfigError(f"trainer.accelerator or trainer.devices: {error}") from error


def _refuse_to_overwrite(folder: Path, is_resumed: bool) -> None:
    """Only a run that goes on from its checkpoint replaces results. Settings alone are no result."""
    if (folder / CHECKPOINT_FILE).exists():
        if is_resumed:
            return
        raise ConfigError(
            f"output: {folder} already holds a run; choose another, or continue it with resume={folder}"
        )
    taken = [name for name in (MODEL_FILE, MATRIX_FILE, *REPORT_FILES) if (folder / name).exists()]
    if (folder / CONFIG_FILE).exists() and not _holds_settings_of_a_run(folder):
        taken.append(CONFIG_FILE)
    if taken:
        raise ConfigError(
            f"{folder} holds {', '.join(taken)} but no {CHECKPOINT_FILE}, and a new run would replace that; "
            "move it away, or choose another output"
        )


def _holds_settings_of_a_run(folder: Path) -> bool:
    try:
        to_config(stored_settings(folder, "output"))
    except Exception:  # someone else's file fails in almost any way
        return False
    return True


def _steps_done(checkpoint: Path, config: TrainerConfig) -> int:
    if not checkpoint.exists():
        return 0
    try:
        done = int(_SafeCheckpoints().load_checkpoint(checkpoint)["global_step"])
    except Exception as error:  # damage surfaces as almost any type
        raise ConfigError(f"resume: {checkpoint} is damaged; delete it to start the run again") from error
    if done > config.steps:
        raise ConfigError(f"trainer.steps must be at least the {done} already taken, got {config.steps}")
    return done


def _start_folder(folder: Path, config: Config, settled: Config) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(folder / CONFIG_FILE) as scratch:
            OmegaConf.save({**asdict(settled), "resume": None}, scratch)
        _slurm.claim(config)
    except OSError as error:
        raise ConfigError(f"output: cannot write to {folder}: {error.strerror}") from error
    print(f"Training in {folder}", flush=True)


class _SafeCheckpoints(TorchCheckpointIO):
    """A kill never leaves half a checkpoint, and loading one runs no code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_write(path) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class _SameOperator(Callback):
    """A resumed network has the A of its checkpoint. The data follows it, even if A's file has changed."""

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        A = module.first_A if module.network.learn_A else module.network.A
        if A is not None:
            trainer.datamodule.test_operator.load_state_dict(A.state_dict())


class _StopBetweenSteps(Callback):
    """A signal to any process ends the epoch early for all, and so with a validation and a checkpoint."""

    def __init__(self, stop: StopRequest) -> None:
        self.stop = stop

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if agreed_to_stop(trainer, self.stop):
            trainer.should_stop = True

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Lightning would count the short epoch's batches against the next one.
        progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        progress.update(current=dict.fromkeys(progress["current"], 0), is_last_batch=False)


class _Progress(Callback):
    """One bar for the whole run, where Lightning's starts again at each validation."""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar.set_postfix_str(f"validation NMSE {trainer.callback_metrics['val/nmse_db']:.1f} dB")

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()  # so that the message gets a line of its own
