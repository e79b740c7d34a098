"""The Lightning loggers that the settings name."""

import inspect
import pkgutil
from pathlib import Path
from typing import Any

from lightning.pytorch import loggers
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from ._checks import ConfigError
from ._specs import logger_targets


def configured_loggers(spec: Any, folder: Path) -> list[Logger]:
    return [_logger(name, arguments, folder) for name, arguments in logger_targets(spec)]


def _logger(name: str, arguments: dict[str, Any], folder: Path) -> Logger:
    try:
        kind = _logger_class(name)
        defaults = {"save_dir": str(folder)}
        if issubclass(kind, (CSVLogger, TensorBoardLogger)):  # for the others, a name is no subfolder
            defaults["name"] = "logs"
        accepted = inspect.signature(kind).parameters
        return kind(**{key: value for key, value in defaults.items() if key in accepted} | arguments)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ConfigError(f"trainer.logger: {name}: {error}") from error


def _logger_class(name: str) -> type[Logger]:
    if "." in name:
        kind = pkgutil.resolve_name(name)
        if not (isinstance(kind, type) and issubclass(kind, Logger)):
            raise TypeError("this is no subclass of lightning.pytorch.loggers.Logger")
        return kind
    own = {_short(each): getattr(loggers, each) for each in loggers.__all__ if each != "Logger"}
    if _short(name) not in own:
        raise ValueError(f"the options are {', '.join(own)}, or the full path of a class")
    return own[_short(name)]


def _short(name: str) -> str:
    return name.lower().removesuffix("logger")
