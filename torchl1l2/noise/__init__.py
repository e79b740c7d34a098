"""What the residual can be like, besides white. Each kind has a file, and knows nothing of x."""

from . import baseline, correlated, growing, outliers
from .code import Code, Noise, Noises
from .selection import Selection
from .whitening import NoiseModel, Whitening

NOISES: dict[NoiseModel, Noise] = {
    NoiseModel.BASELINE: Noise(baseline.fit, baseline.evidence),
    NoiseModel.OUTLIERS: Noise(outliers.fit, outliers.evidence),
    NoiseModel.CORRELATED: Noise(correlated.fit, correlated.evidence),
    NoiseModel.POISSON: Noise(growing.fit_poisson, growing.evidence),
    NoiseModel.PROPORTIONAL: Noise(growing.fit_proportional, growing.evidence),
}

__all__ = ["NOISES", "Code", "Noise", "NoiseModel", "Noises", "Selection", "Whitening"]
