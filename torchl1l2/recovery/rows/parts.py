"""Answer each part of a batch on its own rows."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ...common.tensors import divide, is_among, norm
from ...core.batching import concatenate, take
from ...core.units import length_of
from ...noise import Whitening
from ...noise.whitening import polynomials
from ...operators import Dense, Operator
from ..options import Options
from ..priors import Call, Kept, prior_of
from ..problem import Answer
from ..progress import progress_bar
from .data import Data, Found
from .free import free_columns, without_free_columns
from .mapping import Rows, amounts
from .stacked import answer_stacked

_WORTH_A_CALL = 16  # problems with the same rows: they share one spectrum, but a call costs a few of those
_PART_ENTRIES = 2**22  # of the matrices that are formed at once, one for each problem

Result = TypeVar("Result")


@dataclass
class Shared:
    """A on the rows that all problems of a call have, kept for the next call."""

    weights: Tensor
    A: Operator | None = None
    kept: Kept = field(default_factory=Kept)
    widened: "Shared | None" = None  # the same with a column for each outlier


def answer_on_rows(data: Data, options: Options, shared: Shared | None = None) -> Found:
    """`shared` must be for this A."""
    whitening, box = whitening_of(data, options), data.box
    if options.free and not box.is_open:  # their columns are 0 to the prior
        box = box.restricted(
            ~is_among(options.free, data.A.shape[1], data.b.device),
            data.b.real.new_zeros(*data.b.shape[:2], data.A.shape[1]),
        )
    answer = by_parts(data._replace(box=box), options, partial(_answer_part, shared=shared))
    return _completed(data, options, whitening, answer)


def whitening_of(data: Data, options: Options) -> Whitening:
    """An intercept is the first term of a baseline."""
    whitening = data.whitening
    return whitening._replace(terms=whitening.terms.clamp(min=int(options.intercept)))


def by_parts(data: Data, options: Options, solve: Callable[[Data, Options, Whitening], Result]) -> Result:
    """`solve` gets a whitening with no batch axes, or with one channel, as far as its problems share one."""

    def of_part(part: Data, options: Options, is_uniform: bool) -> Result:
        whitening = whitening_of(part, options)
        key = _key(whitening)[: 1 if is_uniform else None]
        channels = 1 if (key == key[:, :1]).all() else key.shape[1]
        place = (0, 0) if (len(key), channels) == (1, 1) else (slice(len(key)), slice(channels))
        return solve(part, options, Whitening(*(field[place] for field in whitening)))

    parts = list(_parts(data))
    if len(parts) == 1:
        return of_part(data, options, parts[0][1])
    results, order = [], []
    with progress_bar(len(data.b), options.progress) as progress:
        for numbers, is_uniform in parts:
            order.append(torch.tensor(numbers, device=data.b.device))
            results.append(of_part(data.take(order[-1]), replace(options, progress=False), is_uniform))
            progress(len(numbers))
    return take(concatenate(results), torch.cat(order).argsort())


def _key(whitening: Whitening) -> Tensor:
    """Equal for two problems just if their maps are."""
    return torch.cat([whitening.weights * whitening.is_kept, whitening.reflections, whitening.terms], -1)


def _parts(data: Data) -> Iterator[tuple[list[int], bool]]:
    """Sets that go into one call, and whether they have the same map.

    The stages take every row for a measurement, so sets go together only if they keep equally many.
    """
    whitening = data.whitening
    keys = _key(whitening)
    if (keys == keys[:1]).all():
        yield list(range(len(data.b))), True
        return
    by_pattern, by_count = defaultdict(list), defaultdict[tuple[int, int], list[int]](list)
    counts = torch.stack([whitening.is_kept.sum(-1).amax(-1), whitening.terms.amax((1, 2))], -1).tolist()
    for number, pattern in enumerate(keys.numpy(force=True)):
        by_pattern[pattern.tobytes()].append(number)
    for numbers in by_pattern.values():
        if len(numbers) >= _WORTH_A_CALL or type(data.A) is not Dense:
            yield numbers, True
        else:
            by_count[tuple(counts[numbers[0]])] += numbers
    size = max(1, _PART_ENTRIES // (data.b[0].numel() * data.A.shape[1]))
    for numbers in by_count.values():
        numbers.sort()
        yield from ((numbers[first : first + size], False) for first in range(0, len(numbers), size))


def _answer_part(data: Data, options: Options, whitening: Whitening, shared: Shared | None) -> Answer:
    A, b, kept = data.A, data.b, None
    if len(b) and whitening.weights.ndim > 1 and type(A) is not Dense:
        return answer_stacked(data, options, whitening)
    if len(b):
        rows = Rows.of(whitening, free_columns(A, options.free, b))
        if shared is None or data.model is not None or not whitening.weights.equal(shared.weights):
            shared = Shared(whitening.weights)
        else:
            kept = shared.kept
        if shared.A is None:
            shared.A = _with_something_left(without_free_columns(rows.compose(A), options.free, b.device))
        A, b = shared.A, rows.apply(b.unsqueeze(-2))[..., 0, :]
    start = None if data.answer is None else data.answer.x.detach()
    return prior_of(A, b, options).answer(Call(A, b, data.noise, data.box, options, kept, start))


def _with_something_left(A: Operator) -> Operator:
    if type(A) is Dense and not A.matrix.flatten(-2).any(-1).all():
        raise ValueError(
            "A has nothing left to fit with: it is 0 on the rows in use, or free or intercept takes it all"
        )
    return A


def _completed(data: Data, options: Options, whitening: Whitening, answer: Answer) -> Found:
    """With the values of all that the rows' map has taken out."""
    x, residual, weights = answer.x, data.b - data.A(answer.x), data.weights
    intercept, is_empty = torch.zeros_like(residual[..., :1]), len(data.b) == 0
    if not is_empty and (free := free_columns(data.A, options.free, data.b)) is not None:
        values = amounts(whitening, free, residual)[..., 0, :]
        places = torch.tensor(options.free, device=x.device)
        x = x.index_copy(-1, places, values if x.is_complex() else values.real)
        residual = data.b - data.A(x)
    left = residual
    if not is_empty and (most := int(whitening.terms.max())):
        is_used = (torch.arange(most, device=x.device) < whitening.terms).unsqueeze(-1)
        terms = polynomials(most, data.A.shape[0], residual) * is_used
        sizes = amounts(whitening._replace(terms=0 * whitening.terms), terms, residual)
        baseline = (sizes @ terms)[..., 0, :]
        left, intercept = residual - baseline, baseline.mean(-1, keepdim=True) * options.intercept
    answer = answer._replace(x=x)
    if data.model is not None and not is_empty:  # from the model's units back to the caller's
        unit = length_of(left.detach() * weights)
        before, after = (
            norm(each.whiten(left.detach() / unit)) for each in (whitening.only_dropping(weights), whitening)
        )
        answer = answer._replace(noise=answer.noise * divide(before, after)[..., 0])
    if data.model is not None or options.joint:  # a stacked answer has one for all channels
        unit = length_of(data.b.detach() * weights)
        answer = answer._replace(residual_norm=(norm((residual - intercept) * weights / unit) * unit)[..., 0])
    return Found(answer, intercept[..., 0], left, whitening, weights < 0)
