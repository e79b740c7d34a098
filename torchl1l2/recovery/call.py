"""One call of `recover`. Each layer below asks the next for an answer, and knows nothing of the others.

| layer | what it takes off the problem |
| --- | --- |
| `rows.clipping`, `rows.robust` | rows that are at a limit, or wild |
| `rows.modelled` | noise that is not white |
| `rows.parts` | weights, gaps, a filter, an offset and free columns: all that is linear |
| `priors` | nothing: it answers for white noise |
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.witness import watch
from ..common.checks import check_last_axis
from ..common.precision import full_precision
from ..common.tensors import Scalar, as_tensor, real_dtype
from ..core.box import Box
from ..core.preparation import Preparation, prepare_sensing
from ..core.sensing import Sensing
from ..core.separately import Fields, needs_separating, separately
from ..core.system import System
from ..core.transforms import refuse_tangents
from ..operators import Operator
from ..operators.batches import has_padding, rows_in_use
from .options import Options
from .priors import Call, Kept, as_measurements, coarsest_epsilon, needs_gradients, prior_of
from .problem import Answer
from .rows import Data, Found, Shared, answer_data, checked_data, is_white, uncertainty_of


class Result(NamedTuple):
    answer: Answer
    intercept: Tensor | None = None
    outliers: Tensor | None = None
    std: Tensor | None = None
    inclusion: Tensor | None = None


class Cache:
    """What a `Recoverer` keeps of A: as it is given, and on the rows that its calls use."""

    def __init__(self) -> None:
        self.as_given = Kept()
        self.source: Preparation | None = None
        self.on_rows: Shared | None = None


def answer_call(
    A: Operator, b: Any, noise: Scalar | None, row_weights: Any, options: Options, cache: Cache | None
) -> Result:
    b = as_measurements(b)
    refuse_tangents("recover", b, noise, row_weights, A=A)
    check_last_axis(b, A.shape[0], "b", A.shape)
    if needs_separating(A) and not options.joint:
        return _answer_each(A, b, noise, row_weights, options)
    if has_padding(A):
        in_use = rows_in_use(A, b)
        row_weights = (
            in_use if row_weights is None else as_tensor(row_weights, "row_weights").to(b.device) * in_use
        )
    first = None
    if row_weights is None and not options.changes_rows:  # most calls need no more than this
        box, prior = Box() if options.structure is None else options.structure.box, prior_of(A, b, options)
        call = Call(A, b, noise, box, options, cache.as_given if cache else None)
        first = prior.answer(call)
        if not options.uncertainty and is_white(call, prior, first):
            return Result(first)
    return _answer_on_rows(
        A, b, noise, row_weights, replace(options, epsilon=coarsest_epsilon(A, b)), cache, first
    )


def _answer_each(A: Operator, b: Tensor, noise: Scalar | None, row_weights: Any, options: Options) -> Result:
    structure, clipped = options.structure, options.clipped

    def answer(
        A: Operator, b: Tensor, noise: Any, row_weights: Any, floor: Any, ceiling: Any, **box: Any
    ) -> Fields:
        own = replace(
            options,
            structure=structure and structure._replace(**box),
            clipped=clipped and Box(floor, ceiling),
        )
        found, *rest = answer_call(A, b, noise, row_weights, own, None)
        return *found, *rest

    (floor, ceiling, _), box = clipped or Box(), Box() if structure is None else structure.box
    vectors = {"row_weights": row_weights, "floor": floor, "ceiling": ceiling, **box._asdict()}
    fields: Any = separately(answer, A, b, {"noise": noise}, vectors)
    return Result(Answer(*fields[: len(Answer._fields)]), *fields[len(Answer._fields) :])


def _answer_on_rows(
    A: Operator,
    b: Tensor,
    noise: Scalar | None,
    row_weights: Any,
    options: Options,
    cache: Cache | None,
    first: Answer | None,
) -> Result:
    b, weights, side, layout, form = checked_data(A, b, row_weights, options)
    # The rows' map is linear, so autograd follows it. What is kept has no graph, and must not get one.
    is_tracked = needs_gradients(A, b, form.dtype, options)
    cache = None if is_tracked else cache
    with full_precision(b.device), torch.set_grad_enabled(is_tracked):
        # A shape is better served by an operator, whose products are cheap.
        explicit = (lambda sensing: sensing) if options.is_shaped else Sensing.explicit_if_small
        source = prepare_sensing(A, form, cache.source if cache else None, cache is not None, explicit)
        data = Data.of(System(source.sensing, b), weights, side, noise, options, layout)
        if cache is not None and len(b):
            usual = data.weights[0, 0]
            if cache.source is not source or cache.on_rows is None or not usual.equal(cache.on_rows.weights):
                cache.source, cache.on_rows = source, Shared(usual.clone(), widened=Shared(usual.clone()))
        shared = cache.on_rows if cache is not None and len(b) else None
        found = answer_data(data, options, shared, None if first is None else Found.of(data, first))
        std, inclusion = uncertainty_of(data, options, found) if options.uncertainty else (None, None)
    if is_tracked:
        watch(A, form.dtype, found.answer.x, found.answer.residual_norm, found.intercept)

    in_reals = layout._replace(dtype=real_dtype(layout.dtype))
    return Result(
        found.answer.laid_out(in_reals if options.is_real else layout),
        found.intercept.reshape(layout.batch_shape).to(layout.dtype) if options.intercept else None,
        found.outliers.reshape(*layout.batch_shape, A.shape[0]) if options.robust else None,
        *(None if field is None else in_reals.signals(field) for field in (std, inclusion)),
    )
