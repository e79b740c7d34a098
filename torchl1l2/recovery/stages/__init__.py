"""The stages of `recover`. Each maps `(problem, best so far)` to `(best, settled)`."""

from .band import band_estimate, band_fit
from .greedy import greedy_fit
from .ratio import ratio_fit
from .search import local_search, restart_search
from .vamp import em_vamp

STAGES = (greedy_fit, em_vamp, local_search, ratio_fit, restart_search)
BAND_STAGES = (band_fit, band_estimate)
