"""A `Frame` that is kept between calls, and the checks that it is still that of A."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..common.tensors import seeded_normal
from ..common.torch_internals import assert_async, has_values, is_constant, under_func, untraced
from ..core.preparation import is_repeated
from ..operators import Operator
from ._frame import Frame, frame_dtype

_COMPARED_ENTRIES = 2**22  # of each tensor, evenly spaced: bounds the memory that their copies take
_CHANGED = (
    "A has changed since LearnedPPGA whitened it, which a compiled or exported network cannot do anew: "
    "call the network once eagerly, and then export again if this is an exported one"
)


class KeptFrame(NamedTuple):
    """Version counters miss edits through NumPy, `.data` and closures. A product with a random x does not.

    Not every product can go into a recorded graph, so a graph compares A's tensors with `copies` instead.
    """

    frame: Frame
    probe: Tensor
    image: Tensor
    sources: tuple[Tensor, ...]
    copies: tuple[Tensor, ...]


def keep_frame(A: Operator, like: Tensor, make: Callable[[], Frame]) -> KeptFrame | None:
    """None where a frame would not serve the next call: A is learned, transformed or has no values."""
    if under_func() or _is_learned(A) or not _have_values(like, *_sources(A)):
        return None
    with torch.inference_mode(False), torch.enable_grad():
        shape = (1, *(1 for _ in A.batch_shape), A.shape[1])
        probe = seeded_normal(shape, 0, frame_dtype(A, like), like.device)
        image = A(probe)
        # Only their output shows what functions close over.
        if not (is_constant(image) and _have_values(image)):
            return None
        copies = tuple(_sample(tensor).clone() for tensor in _sources(A))
        return KeptFrame(make(), probe, image.clone(), _sources(A), copies)


def current_frame(
    kept: KeptFrame | None, A: Operator, like: Tensor, make: Callable[[], Frame]
) -> tuple[Frame, KeptFrame | None]:
    """The frame of A as it is now, and what to keep for the next call."""
    if _is_learned(A):
        return make(), kept
    if torch.compiler.is_compiling():
        # Export, unless it is strict, has put stand-ins in place of A's tensors.
        if kept is None or (torch.compiler.is_dynamo_compiling() and not _has_sources(kept, A)):
            return make(), kept
        is_unchanged = _is_unchanged(kept, A)
        if like.device.type == "cpu":  # on a GPU, a failed assertion would end the whole CUDA context
            assert_async(is_unchanged, _CHANGED)
        return _spoiled_unless(is_unchanged, kept.frame._replace(A=A)), kept

    is_tracing = torch.jit.is_tracing()
    with untraced():
        fresh = kept if kept is not None and _holds(kept, A, like) else keep_frame(A, like, make)
    if fresh is None or (is_tracing and kept is not None and not _has_sources(kept, A)):
        return make(), kept
    frame = fresh.frame._replace(A=A)
    # A trace drops assertions.
    return _spoiled_unless(_is_unchanged(fresh, A), frame) if is_tracing else frame, fresh


def _spoiled_unless(is_unchanged: Tensor, frame: Frame) -> Frame:
    """Make the output NaN, which needs no word from the host."""
    return frame._replace(column_scale=torch.where(is_unchanged, frame.column_scale, torch.nan))


def _holds(kept: KeptFrame, A: Operator, like: Tensor) -> bool:
    form = (kept.probe.dtype, kept.probe.device, kept.probe.shape[-1])
    if form != (frame_dtype(A, like), like.device, A.shape[1]) or not _have_values(like, *_sources(A)):
        return False
    if not under_func() and not _has_sources(kept, A):  # for the graphs that are recorded next
        return False
    if like.is_cuda and torch.cuda.is_current_stream_capturing():  # the host may not look at values
        return True
    with torch.inference_mode(False), torch.enable_grad():
        image = A(kept.probe)
    return is_constant(image) and _have_values(image) and is_repeated(image, kept.image)


def _is_unchanged(kept: KeptFrame, A: Operator) -> Tensor:
    pairs = zip(_sources(A), kept.copies, strict=True)
    same = [(_sample(tensor) == copy).all() for tensor, copy in pairs]
    return torch.stack([kept.probe.new_ones((), dtype=torch.bool), *same]).all()


def _sources(A: Operator) -> tuple[Tensor, ...]:
    return tuple(tensor for tensor in chain(A.parameters(), A.buffers()) if tensor.layout == torch.strided)


def _has_sources(kept: KeptFrame, A: Operator) -> bool:
    sources = _sources(A)
    return len(sources) == len(kept.sources) and all(
        now is then for now, then in zip(sources, kept.sources, strict=True)
    )


def _sample(tensor: Tensor) -> Tensor:
    return tensor.flatten()[:: tensor.numel() // _COMPARED_ENTRIES + 1]


def _is_learned(A: Operator) -> bool:
    tensors = chain(A.parameters(), A.buffers())
    return any(isinstance(tensor, nn.Parameter) or not is_constant(tensor) for tensor in tensors)


def _have_values(*tensors: Tensor) -> bool:
    return all(map(has_values, tensors))
