"""The `torchl1l2 train` command."""

import json
import os
import re
import shlex
import signal
import sys
import traceback
import warnings
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchl1l2.common.memory import memory_failure

from . import _slurm
from ._checks import ConfigError, DataError
from ._config import (
    CHECKPOINT_FILE,
    CONFIG_FILE,
    JOB_VARIABLE,
    Config,
    TrainerConfig,
    setting_names,
    stored_settings,
    to_config,
)
from ._signals import Stopped, StopRequest
from ._specs import absolute, logger_targets, with_absolute_paths

_MAY_CHANGE_ON_RESUME = (
    "trainer.steps",
    "trainer.progress",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.logger",
    "data.workers",
)
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_CONSTANTS = ("null", "true", "false", "inf", "nan")  # in Hydra's overrides
_FOR_LESS_MEMORY = (
    "start a new run with a lower data.batch_size, data.validation_size, data.test_size, data.matrices or "
    "model.layers, or with a smaller matrix"
)


def main(argv: list[str]) -> None:
    """Train as `torchl1l2 train` does.

    Args:
        argv: Hydra's overrides and flags, such as `["data.snr_db=20", "trainer.steps=500"]`.

    Raises:
        SystemExit: After a short message: with code 1 if memory runs out, 2 for a mistake in the settings,
            130 after Ctrl-C and 143 after SIGTERM.
    """
    job = os.environ.get(JOB_VARIABLE)
    # A process that DDP started must reach the first step even if stopped, as the others wait for it.
    stop = StopRequest(deferred=job is not None)
    jobs: list[Config] = []
    # SLURM jobs that use Lightning ask for SIGUSR1 as their warning of the time limit.
    with stop.listening([*_STOP_SIGNALS, signal.SIGUSR1] if _slurm.job_id() else _STOP_SIGNALS):
        try:
            jobs = _compose_jobs(argv) if job is None else [to_config(json.loads(job))]
            for config in jobs:
                _check_launch(config.trainer)
            if jobs and job is None and os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0":
                print("Loading PyTorch, Lightning and the data", flush=True)
            while jobs:
                from ._run import run  # torch and Lightning take seconds to import

                run(jobs[0], stop)
                del jobs[0]
            return
        except (Exception, Stopped) as error:
            stop.deferred = True
            if failure := memory_failure(error):
                message, code = f"Error: {failure}; {_FOR_LESS_MEMORY}", 1
            elif stop.number:  # a signal can also surface as the failure of an import or of another process
                message, code = _how_to_go_on(stop, jobs), stop.exit_code
            elif isinstance(error, (ConfigError, HydraException, OmegaConfBaseException)):
                message, code = f"Error: {_one_line(error)}", 2
            else:
                raise
            # Lets a failed loader go now. Left to the garbage collector, it waits seconds for its workers.
            traceback.clear_frames(error.__traceback__)
        print(message, file=sys.stderr)
        if stop.number not in (0, *_STOP_SIGNALS) and os.environ.get("SLURM_PROCID", "0") == "0":
            print(_slurm.requeue(), file=sys.stderr)
    raise SystemExit(code)


def _check_launch(trainer: TrainerConfig) -> None:
    """With too few in the settings, torchrun's processes would each train alone, into the same folder."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return
    total, devices = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
    if trainer.devices * trainer.num_nodes != total:
        raise ConfigError(
            f"torchrun has started {total} processes, "
            f"so set trainer.num_nodes={total // devices} trainer.devices={devices}"
        )


def _how_to_go_on(stop: StopRequest, unfinished: list[Config]) -> str:
    stopped = f"Stopped by {signal.Signals(stop.number).name}"
    if not unfinished or not Path(unfinished[0].output, CONFIG_FILE).is_file():
        return f"{stopped} before training began."
    folder, later = unfinished[0].output, len(unfinished) - 1
    checkpoint = Path(folder, CHECKPOINT_FILE)
    saved = f"The checkpoint is {checkpoint}" if checkpoint.exists() else "There is no checkpoint yet"
    skipped = f" {later} later job{'s' * (later > 1)} of the multirun did not start." if later else ""
    # Hydra reads many characters as syntax, and some names as numbers or constants.
    is_plain = re.fullmatch(r"[A-Za-z/][\w./-]*", folder, re.ASCII) and folder.lower() not in _CONSTANTS
    value = folder if is_plain else QuotedString(folder, Quote.double).with_quotes()
    command = shlex.join(["torchl1l2", "train", f"resume={value}"])
    return f"{stopped}. {saved}.{skipped} Continue with:\n{command}"


def _compose_jobs(argv: list[str]) -> list[Config]:
    """Let Hydra expand the command line. Training waits until every job of a multirun has been checked."""
    jobs: list[Config] = []
    mistakes: list[Exception] = []

    def collect(settings: DictConfig) -> None:
        try:
            jobs.append(_job_config(settings))
        except (ConfigError, OmegaConfBaseException) as error:
            mistakes.append(error)  # raised here, it would get a preamble from Hydra

    with warnings.catch_warnings():  # Hydra 1.3 needs the argument that 1.4 deprecates
        warnings.filterwarnings("ignore", "The version_base parameter")
        compose = hydra.main("pkg://torchl1l2.configs", "config", version_base="1.3")(collect)

    # Hydra reads sys.argv, and prints its own errors unless this variable tells it to raise them.
    command_line, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchl1l2 train", *argv], "1"
    try:
        compose()
    finally:
        sys.argv = command_line
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error
    if mistakes:
        raise mistakes[0]
    return jobs


def _job_config(settings: DictConfig) -> Config:
    job = HydraConfig.get()
    overridden = [re.split("[=@]", item.lstrip("+~"))[0] for item in job.overrides.task]
    if settings.resume is not None:
        return _resumed_config(settings, overridden)
    config = to_config(settings, overridden)
    if job.mode == RunMode.MULTIRUN:
        config.output = os.path.join(job.sweep.dir, str(job.sweep.subdir))
    data = config.data  # its files get absolute paths, to resume from elsewhere
    data.path, data.signals, data.measurements = (
        path and absolute(path) for path in (data.path, data.signals, data.measurements)
    )
    data.operator, data.basis = with_absolute_paths([data.operator, data.basis])
    config.output = os.path.expanduser(config.output)
    return _slurm.continued(config)


def _resumed_config(settings: DictConfig, overridden: list[str]) -> Config:
    """The run's own settings, with the few that may differ taken from the command line."""
    folder = Path(str(settings.resume)).expanduser()
    stored = stored_settings(folder, "resume")
    changed = {".".join(key.split(".")[:2]) for key in overridden}  # a logger's arguments go with it
    for key in sorted(changed):
        if key in _MAY_CHANGE_ON_RESUME:
            OmegaConf.update(stored, key, OmegaConf.select(settings, key), merge=False)
        elif key != "resume":
            raise ConfigError(
                f"a resumed run keeps its settings, so leave out {key}; "
                f"only {', '.join(_MAY_CHANGE_ON_RESUME)} can change"
            )
    config = to_config(OmegaConf.merge(stored, {"output": str(folder), "resume": str(folder)}))
    for name, _ in logger_targets(config.trainer.logger):
        if "." in name and "trainer.logger" not in changed:
            raise ConfigError(
                f"trainer.logger: the run used {name}, and code that a run folder names is never imported; "
                "give trainer.logger again on the command line"
            )
    return config


def _one_line(error: Any) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if isinstance(error, DataError):  # a worker's comes at the end of its traceback
        return "data." + lines[-1].rpartition(f"{DataError.__name__}: ")[2]
    unknown = re.match(r"Could not override '([^']*)'", lines[0])
    if unknown:
        close = get_close_matches(unknown[1], setting_names(), n=1)
        return f"there is no setting {unknown[1]}; " + (
            f"did you mean {close[0]}?" if close else "see --help"
        )
    if lines[0].startswith("Ambiguous value"):
        return f"{lines[0]}: write a list as [a,b], or add --multirun for one run with each value"
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {lines[0]}"
    if getattr(error, "options", None):
        return f"{lines[0]}; the options are {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        hint = f"for your signals, write data.signals={error.override}"
        reason = hint if os.path.exists(error.override) else lines[0]
        return f"cannot read the override {error.override!r}, which should be key=value: {reason}"
    return " ".join(lines) if isinstance(error, ConfigError) else lines[0]
