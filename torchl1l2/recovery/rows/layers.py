"""The loops around a linear map of the rows, from the outside in."""

from functools import partial

from ..options import Options
from .clipping import with_clipped_rows
from .data import Data, Found
from .free import with_total_left_to_a_free_entry
from .modelled import with_noise_modelled
from .parts import Shared, answer_on_rows
from .robust import without_outliers


def answer_data(data: Data, options: Options, shared: Shared | None, first: Found | None = None) -> Found:
    """`first` is the answer for white noise, if that is known."""
    if options.free and data.box.total is not None:
        return with_total_left_to_a_free_entry(data, options, partial(answer_data, shared=None))

    def modelled(some: Data) -> Found:
        own = None if some.A.batch_shape and len(some.b) < len(data.b) else shared
        return with_noise_modelled(some, options, first or answer_on_rows(some, options, own))

    def trusted(some: Data) -> Found:
        widened = shared and shared.widened if len(some.b) == len(data.b) else None
        return without_outliers(some, options, modelled, widened) if options.robust else modelled(some)

    return trusted(data) if data.side is None else with_clipped_rows(data, options, trusted)
