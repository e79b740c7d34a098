"""The stages of `recover`. Each maps `(problem, best so far)` to `(best, settled)`."""

from .adaptive import adaptive_ppga
from .greedy import greedy_fit
from .ratio import ratio_fit
from .search import local_search, restart_search

STAGES = (greedy_fit, adaptive_ppga, local_search, ratio_fit, restart_search)
