"""The thresholds for signals that are sparse in a transform, each with its reason.

The signal is scaled to a standard deviation of about 1, and so are the temperatures. Gains in dB are means
over the photographs and workloads of `python -m benchmarks.images`, which takes `--set name=value`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # The annealed iteration
    steps: int = 20
    hottest: float = 0.7
    coldest: float = 0.03
    flat_cooling: float = 3.0
    flat_length: float = 2.0
    flat_strength: float = 3.0
    small: int = 2**15
    settled_speed: float = 0.1
    slowest_pace: float = 0.25
    continuation: float = 0.5
    guard: float = 1.05
    momentum: float = 0.7
    memory: float = 0.85
    noise_temperature: float = 0.2
    strength: float = 0.4
    full_strength: float = 0.65
    blindness: float = 0.4
    longest: float = 5.0
    fine_trust: float = 0.85
    last_caution: float = 10.0
    risk_sharpness: float = 2.0
    low_fullness: float = 0.2
    second_share: float = 0.5
    blend_sharpness: float = 50.0
    nudge: float = 1e-2
    poor_fit: float = 3.0
    unexplained_share: float = 1e-3

    # Thresholds
    height: float = 0.65
    knee: float = 0.35
    level_share: float = 0.3
    short_axis: int = 4
    inner_steps: int = 3
    transform_height: float = 1.5
    transform_knee: float = 3.0

    # The data step
    least_rough_weight: float = 6e-3
    linear_steps: int = 4
    roughest_preconditioner: float = 0.5

    # Signals that are constant in pieces
    sparse_share: float = 0.08
    most_noise: float = 0.02
    rounds: int = 30
    trial_rounds: int = 4
    trial_size: int = 2**13
    round_steps: int = 100
    edge_threshold: float = 0.75
    edge_knee: float = 1.5
    damping: float = 0.0
    averaging: float = 0.05
    fullest: float = 0.5
    least_spare: float = 0.1
    refit_steps: int = 300


DEFAULT_POLICY = Policy()
