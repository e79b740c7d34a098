"""The settings of a run as plain objects, and their checks. The YAML files hold the defaults and meanings."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchl1l2.migrations import ADDED_SETTINGS

from ._checks import AUTO, ConfigError, check_count, check_range, check_settings
from ._specs import logger_targets

CONFIG_FILE = "config.yaml"
MODEL_FILE = "model.pt"
MATRIX_FILE = "learned_A.npy"
CHECKPOINT_FILE = "last.ckpt"
# Passes a job's settings to the processes that DDP starts, whose command line may describe a whole multirun.
JOB_VARIABLE = "TORCHL1L2_TRAINING_JOB"

_NEEDS = {
    **dict.fromkeys(("signals_variable", "fit"), "signals"),
    "measurements_variable": "measurements",
}
_NOT_SET = {"split": [0.8, 0.1, 0.1], "fit": "crop"}  # the other keys are None then


@dataclass
class ModelConfig:
    layers: int
    plain: bool
    without: list[str]
    step_size: Any
    lam: Any
    learn_A: bool
    nonnegative: Any
    real: Any
    shape: Any
    exchanges: Any
    prior: Any
    denoiser: Any


@dataclass
class DataConfig:
    kind: str
    m: int | None
    n: int | None
    matrices: int
    row_factor: Any
    oversampling: Any
    path: str | None
    variable: str | None
    density: Any
    decades: Any
    snr_db: Any
    noise_free: float
    batch_size: int
    validation_size: int
    test_size: int
    workers: int
    signals: str | None
    signals_variable: str | None
    measurements: str | None
    measurements_variable: str | None
    split: Any
    shape: Any
    fit: str
    operator: Any
    basis: Any

    @property
    def has_random_matrix(self) -> bool:
        return self.kind in ("gaussian", "dct") and self.operator is None

    @property
    def is_own(self) -> bool:
        return self.signals is not None or self.measurements is not None

    @property
    def signal_shape(self) -> tuple[int, ...] | None:
        """As far as the settings tell it."""
        return tuple(self.shape) if self.shape else (self.n,) if self.n else None

    @property
    def sampling(self) -> dict[str, Any]:
        """The arguments that every data module takes."""
        names = ("snr_db", "noise_free", "batch_size", "validation_size", "test_size", "workers")
        return {name: getattr(self, name) for name in names}


@dataclass
class TrainerConfig:
    steps: int
    denoising_steps: int
    learning_rate: float
    gradient_clip: float
    floor_db: float
    validate_every: int
    accelerator: str
    devices: int
    num_nodes: int
    progress: bool
    logger: Any


@dataclass
class Config:
    model: ModelConfig
    data: DataConfig
    trainer: TrainerConfig
    seed: int
    output: str
    resume: str | None

    @property
    def learns_how_to_measure(self) -> bool:
        """Measurements from a file stay as they are, and A then only learns to describe them."""
        return self.model.learn_A and self.data.measurements is None


def to_config(settings: Any, typed: Collection[str] = ()) -> Config:
    """Check keys, types and values. The result holds no OmegaConf containers, so a checkpoint can hold it.

    Args:
        settings: A mapping.
        typed: The keys that the command line sets. Of the settings that do not apply to the data, these are
            refused, while those that a group or an experiment has brought along are dropped.
    """
    config = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Config), settings))
    assert isinstance(config, Config)
    _drop_unused(config.data, config.model.learn_A, typed)
    check_settings(seed=config.seed)
    _check_model(config.model)
    check_settings("data.", **asdict(config.data))
    _check_data(config.data)
    for name in ("operator", "basis"):
        if config.model.learn_A and getattr(config.data, name) is not None:
            raise ConfigError(f"model.learn_A needs A as one matrix, so data.{name} cannot be set with it")
    check_settings("trainer.", **asdict(config.trainer))
    if config.model.learn_A and config.data.signals is None and config.data.measurements is not None:
        raise ConfigError("model.learn_A with data.measurements needs data.signals")
    if config.trainer.denoising_steps and not (config.model.denoiser is True and config.data.kind == "mixed"):
        raise ConfigError("trainer.denoising_steps needs model.denoiser=true and data.kind=mixed")
    logger_targets(config.trainer.logger)
    return config


def stored_settings(folder: Path, name: str) -> DictConfig:
    """The settings of the run in this folder, which came as the key or the argument `name`."""
    if not (folder / CONFIG_FILE).is_file():
        raise ConfigError(f"{name} must be the folder of a run, but {folder} has no {CONFIG_FILE}")
    settings = OmegaConf.merge(ADDED_SETTINGS, OmegaConf.load(folder / CONFIG_FILE))
    assert isinstance(settings, DictConfig)
    return settings


def setting_names() -> list[str]:
    groups = {"model": ModelConfig, "data": DataConfig, "trainer": TrainerConfig}
    nested = [f"{group}.{each.name}" for group, schema in groups.items() for each in fields(schema)]
    return [*nested, *(each.name for each in fields(Config)), "experiment"]


def _drop_unused(data: DataConfig, learns_A: bool, typed: Collection[str]) -> None:
    one_matrix = {"matrices": 1, "row_factor": 1}
    no_matrix = {"m": None, **one_matrix}
    no_draws, no_noise = {"density": 1, "decades": None}, {"snr_db": None, "noise_free": 0.0}
    # When a rule holds, what it says of a key, and the values that stand for "not set".
    rules: list[tuple[bool, str, dict[str, Any]]] = [
        (data.kind != "dct", "needs data=dct", {"oversampling": None}),
        (data.kind == "file", "cannot be set with data=file", {"n": None, **no_matrix}),
        (data.operator is not None, "cannot be set with data.operator", no_matrix),
        (data.signals is not None, "cannot be set with data.signals", no_draws),
        (data.signals is not None and data.kind != "mixed", "cannot be set with data.signals", one_matrix),
        (data.kind == "mixed", "cannot be set with data=mixed", {"m": None, "row_factor": 1, "basis": None}),
        (learns_A, "cannot be set with model.learn_A", one_matrix),
        (data.measurements is not None, "cannot be set with data.measurements", no_noise),
    ]
    for holds, reason, unset in rules:
        for name, value in unset.items() if holds else ():
            if f"data.{name}" in typed and getattr(data, name) != value:
                raise ConfigError(f"data.{name} {reason}")
            setattr(data, name, value)
    if (data.signals is not None or data.shape is not None) and "data.n" not in typed:
        data.n = None


def _check_model(model: ModelConfig) -> None:
    check_count(model.layers, "model.layers")
    for name in ("nonnegative", "real", "exchanges", "prior", "denoiser"):
        if (value := getattr(model, name)) != AUTO and not isinstance(value, bool):
            raise ConfigError(f"model.{name} must be true, false or {AUTO}, got {value}")
    if model.shape != AUTO:
        check_settings("model.", shape=model.shape)


def _check_data(data: DataConfig) -> None:
    if data.kind not in ("gaussian", "dct", "file", "mixed"):
        raise ConfigError(f"data.kind must be gaussian, dct, file or mixed, got {data.kind}")
    if data.kind == "dct":
        check_range(data.oversampling, "data.oversampling", 0, math.inf, strict=True)
    if data.kind == "file" and not data.path:
        raise ConfigError("data.path must name a matrix file")
    if data.kind != "file" and (data.path is not None or data.variable is not None):
        raise ConfigError("data.path and data.variable need data=file")
    if data.kind != "gaussian" and data.operator is not None:
        raise ConfigError(f"data.operator and data={data.kind} each give A; leave one of them out")
    if data.has_random_matrix:
        check_count(data.m, "data.m")
    if data.kind != "file" and data.signals is None and data.shape is None:
        check_count(data.n, "data.n")
    if data.shape is not None and data.n not in (None, math.prod(data.shape)):
        raise ConfigError(f"data.n is {data.n}, but data.shape has {math.prod(data.shape)} entries")
    _check_own_data(data)


def _check_own_data(data: DataConfig) -> None:
    in_use = {name: value for name, value in asdict(data).items() if value != _NOT_SET.get(name)}
    for name in ("signals", "measurements"):
        if in_use.get(name) == "":  # as a path, that would be the working folder
            raise ConfigError(f"data.{name} is empty; give it a path")
    for name, needed in _NEEDS.items():
        if name in in_use and needed not in in_use:
            raise ConfigError(f"data.{name} needs data.{needed}")
    if "split" in in_use and not data.is_own:
        raise ConfigError("data.split needs data.signals or data.measurements")
    if data.kind == "mixed" and (data.signals is None or data.measurements is not None):
        raise ConfigError("data.kind=mixed needs data.signals, and simulates the measurements itself")
    if data.measurements is not None and data.has_random_matrix:
        raise ConfigError(
            "data.measurements needs the A that made them: set data=file and data.path, or data.operator"
        )
