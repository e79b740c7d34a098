"""The posterior over supports, by the chain of `engines.sampling`. It always runs on the host."""

from .averaging import mean_of_fits
from .chains import Chains, Sampled, sample
from .posing import WORKING_COLUMNS

__all__ = ["WORKING_COLUMNS", "Chains", "Sampled", "mean_of_fits", "sample"]
