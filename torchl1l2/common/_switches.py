"""Torch's process-wide switches for TF32 and bfloat16 inside float32 operations.

Since 2.9 they form a tree, in which an unset leaf follows its backend and that follows the root. An older
switch for matrix products lives on beside it, and reading it raises while the two disagree.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from .torch_internals import get_fp32_precision as _get
from .torch_internals import set_cudnn_allow_tf32
from .torch_internals import set_fp32_precision as _set

PRODUCTS, CONVOLUTIONS = "matmul", "conv"

_COARSE = ("tf32", "bf16")

_lock = threading.Lock()
_holders = 0
_undo = ExitStack()
_overridden: set[tuple[str, str]] = set()  # (backend, kind of operation)


@contextmanager
def switched_off(device_type: str) -> Iterator[None]:
    """Keep the switches off until the last thread has left, and then put them back."""
    global _holders
    with _lock:
        _holders += 1
    try:
        with _lock:
            _switch_off_products()
            _switch_off_convolutions(_backend(device_type))
        yield
    finally:
        with _lock:
            _holders -= 1
            if _overridden and not _holders:
                _overridden.clear()
                _undo.close()


def overridden(device_type: str) -> list[str]:
    """The kinds of operation that will be coarse again after `switched_off`."""
    return [kind for kind in (PRODUCTS, CONVOLUTIONS) if (_backend(device_type), kind) in _overridden]


def _backend(device_type: str) -> str:
    return "cuda" if device_type == "cuda" else "mkldnn"


def _switch_off_products() -> None:
    """For both backends at once, as the older switch does."""
    leaves = [("cuda", PRODUCTS), ("mkldnn", PRODUCTS)]
    if _get is None:
        if torch.get_float32_matmul_precision() == "highest":
            return
    elif any(_get(*leaf) in _COARSE for leaf in leaves):
        for leaf in leaves:
            _change_node(*leaf)
    else:
        return
    _change(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision(), "highest")
    _overridden.update(leaves)


def _switch_off_convolutions(backend: str) -> None:
    if _get is None:
        if backend != "cuda" or not torch.backends.cudnn.allow_tf32:
            return
        _change(set_cudnn_allow_tf32, True, False)
    elif _get(backend, CONVOLUTIONS) in _COARSE:
        # The parent first: cuDNN's leaf starts in a state that follows it, and that cannot be set again.
        _change_node(backend, "all")
        if _get(backend, CONVOLUTIONS) in _COARSE:
            _change_node(backend, CONVOLUTIONS)
    else:
        return
    _overridden.add((backend, CONVOLUTIONS))


def _change_node(backend: str, kind: str) -> None:
    ancestors = [("generic", "all")] if kind == "all" else [("generic", "all"), (backend, "all")]
    with ExitStack() as stack:  # a node shows its own value only while those above it are unset
        for node in ancestors:
            stack.callback(partial(_set, *node), _get(*node))
            _set(*node, "none")
        own = _get(backend, kind)
    _change(partial(_set, backend, kind), own, "ieee")


def _change(setter: Callable[[Any], None], old: Any, new: Any) -> None:
    _undo.callback(setter, old)
    setter(new)
