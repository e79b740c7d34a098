"""How the settings name an operator or a logger: `Name`, `{_target_: Name, argument: value}`, or a list.

This is Hydra's notation, but its `instantiate` would call whatever the config.yaml of a run folder names.
"""

import os
from typing import Any

from ._checks import ConfigError

ARRAY_ARGUMENTS = ("mask", "kernel", "values", "matrix")  # of operators; a string there is a file
_LOGGERS = "lightning.pytorch.loggers."


def listed(spec: Any) -> list[Any]:
    return spec if isinstance(spec, list) else [spec]


def target_of(spec: Any, key: str) -> tuple[str, dict[str, Any]]:
    """The name of the class, and its arguments."""
    arguments = dict(spec) if isinstance(spec, dict) else {"_target_": spec}
    name = arguments.pop("_target_", None)
    if not isinstance(name, str):
        raise ConfigError(f"{key} must be a name or {{_target_:NAME,argument:value}}, got {spec}")
    return name, arguments


def logger_targets(spec: Any) -> list[tuple[str, dict[str, Any]]]:
    """A name that still has a dot is a class from outside Lightning."""
    targets = [target_of(part, "trainer.logger") for part in listed(spec or [])]
    return [(name.removeprefix(_LOGGERS), arguments) for name, arguments in targets]


def absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def with_absolute_paths(spec: Any, argument: str = "") -> Any:
    if isinstance(spec, dict):
        return {name: with_absolute_paths(value, name) for name, value in spec.items()}
    if isinstance(spec, list):
        return [with_absolute_paths(part) for part in spec]
    return absolute(spec) if isinstance(spec, str) and argument in ARRAY_ARGUMENTS else spec
