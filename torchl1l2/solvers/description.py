"""A `Call` as the string that stands for it in a compiled or exported graph."""

import base64
import json
import pickle
import uuid
from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

from ..autodiff.operator_state import is_learned_sparse, pinned, tensor_names, tensors_at
from ..migrations import ADDED_CALL_OPTIONS
from ..operators import Dense, Operator
from ..operators.serial import from_bytes, to_bytes
from .call import Call, Options

_LIVE: WeakValueDictionary[str, Operator] = WeakValueDictionary()


def describe(A: Operator | None, n: int, options: Options, *, portable: bool) -> tuple[str, tuple[str, ...]]:
    """The description, and the names of the tensors of A that must go with it.

    None stands for any `Dense`. Another A is referred to by a key or, if `portable`, stored without them.
    """
    names = ("matrix",) if A is None else tensor_names(A)
    fields: dict[str, Any] = {"n": n, "options": options._asdict(), "names": names}
    if A is not None:
        fields |= {"stored": _stored(A, names)} if portable else {"key": _key(A)}
    return json.dumps(fields, default=lambda scalar: scalar.item()), names


def described_options(description: str) -> tuple[int, Options]:
    """The length of the signal, and the options."""
    fields = _parsed(description)
    return fields["n"], Options(**ADDED_CALL_OPTIONS | fields["options"])


def described_call(description: str, tensors: Sequence[Any]) -> Call:
    fields = _parsed(description)
    A = fields.get("A") or (_LIVE.get(fields["key"]) if "key" in fields else Dense(tensors[-1]))
    if A is None:
        raise RuntimeError(
            "the operator A that this graph was made for no longer exists: keep the L1L2Layer until the "
            "backward pass has run, and use torch.export.export(..., strict=False) for a program to be saved"
        )
    return Call(A, fields["names"], described_options(description)[1])


@lru_cache(maxsize=32)
def _parsed(description: str) -> dict[str, Any]:
    fields = json.loads(description)
    if "stored" in fields:
        try:
            fields["A"] = from_bytes(base64.b64decode(fields.pop("stored")))
        except pickle.UnpicklingError as error:
            raise RuntimeError(
                "the operator A of an exported L1L2Layer cannot be rebuilt: import the module that defines "
                "its class first"
            ) from error
    return fields


def _key(A: Operator) -> str:
    key = next((key for key, known in _LIVE.items() if known is A), None) or uuid.uuid4().hex
    _LIVE[key] = A
    return key


def _stored(A: Operator, names: Sequence[str]) -> str:
    if any(map(is_learned_sparse, tensors_at(A, names))):
        raise RuntimeError("L1L2Layer cannot be exported with a sparse A that requires grad: detach A")
    try:
        return base64.b64encode(to_bytes(pinned(A, dict.fromkeys(names)))).decode()
    except pickle.PickleError as error:
        raise RuntimeError(
            "L1L2Layer cannot be exported, as its operator A holds functions or objects that are not plain "
            "data: write A as a subclass of Operator at the top level of a module, with its tensors as "
            "parameters or buffers, or give the layer the matrix A.to_dense()"
        ) from error
