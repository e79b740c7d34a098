"""The file format of a stored `LearnedPPGA`: a `torch.save` archive of tensors and plain values."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.files import atomic_write
from ..migrations import upgrade_model
from ..operators import Operator
from ..operators.serial import from_bytes, to_bytes

_FORMAT = "torchl1l2.LearnedPPGA"
_VERSION = 4
_KINDS: dict[str, Any] = {
    **dict.fromkeys(("version", "layers"), int),
    **dict.fromkeys(("plain", "nonnegative", "real", "joint"), bool),
    "without": list,
    "schedule": dict,
    "matrix": (Tensor, type(None)),
    "shape": (list, type(None)),
    "parts": (dict, type(None)),
    "basis": (Tensor, type(None)),
    "denoiser": (dict, type(None)),
    "denoiser_name": str,
}


class StoredModel(NamedTuple):
    layers: int
    plain: bool
    without: list[str]
    schedule: dict[str, Tensor]
    matrix: Tensor | None
    nonnegative: bool
    real: bool
    joint: bool
    shape: list[int] | None
    parts: dict[str, Tensor] | None
    basis: Operator | None
    denoiser: dict[str, Tensor] | None  # its state
    denoiser_name: str


def write_model(path: str | os.PathLike[str], model: StoredModel) -> None:
    content = {"format": _FORMAT, "version": _VERSION, **model._asdict()}
    if model.basis is not None:
        try:
            content["basis"] = torch.frombuffer(bytearray(to_bytes(model.basis)), dtype=torch.uint8)
        except pickle.PickleError as error:
            raise ValueError(f"basis cannot be stored, as {error}: use a built-in operator") from error
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        torch.save(content, file)


def read_model(path: str | os.PathLike[str]) -> StoredModel:
    content = _read_archive(path)
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        is_checkpoint = isinstance(content, dict) and "pytorch-lightning_version" in content
        hint = "; this is a training checkpoint, so use the run's model.pt" if is_checkpoint else ""
        raise ValueError(f"{path} is not a stored LearnedPPGA{hint}")
    version = content.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this torchl1l2 reads up to version {_VERSION}: "
            "upgrade torchl1l2"
        )
    if isinstance(version, int):
        content = upgrade_model(content, version)
    for key, kind in _KINDS.items():
        if key not in content or not isinstance(content[key], kind):
            raise ValueError(f"{path} is damaged: its entry {key!r} is missing or of the wrong type")
    if content["basis"] is not None:
        try:
            content["basis"] = from_bytes(content["basis"].numpy().tobytes(), "cpu")
        except (pickle.UnpicklingError, RuntimeError) as error:
            raise ValueError(
                f"the basis in {path} cannot be rebuilt: if its class is your own, import that first"
            ) from error
    model = StoredModel(*(content[key] for key in StoredModel._fields))
    learned = [*model.schedule.values(), *(model.parts or {}).values(), *(model.denoiser or {}).values()]
    if not all(isinstance(value, Tensor) and value.isfinite().all() for value in learned):
        raise ValueError(f"{path} is damaged: its schedule must hold finite tensors")
    if "base" not in model.schedule or model.schedule["base"].shape[:1] != (model.layers,):
        raise ValueError(f"{path} is damaged: its schedule does not have {model.layers} layers")
    return model


def shipped_file(name: str) -> Path:
    return Path(__file__).with_name("pretrained") / f"{name}.pt"


def _read_archive(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        try:
            # torch.load does not look at the archive's checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(f"{path} is not a stored LearnedPPGA: it holds more than tensors") from error
        except Exception as error:  # damage surfaces as almost any type
            raise ValueError(f"{path} is truncated, damaged or not a stored LearnedPPGA") from error
