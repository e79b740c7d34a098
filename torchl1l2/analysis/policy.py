"""The thresholds for signals that are sparse in a transform, each with its reason.

The signal is scaled to a standard deviation of about 1, and so are the temperatures. Gains in dB are means
over the photographs and workloads of `python -m benchmarks.images`, which takes `--set name=value`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # The annealed iteration
    steps: int = 24
    most_steps: int = 120
    small: int = 2**15
    temperatures: tuple[float, float] = (0.7, 0.05)
    coldest: float = 0.01
    momentum: float = 0.7
    memory: float = 0.85
    noise_temperature: float = 0.2
    strength: float = 0.85
    last_caution: float = 10.0
    nudge: float = 1e-3
    poor_fit: float = 3.0
    unexplained_share: float = 1e-3

    # Thresholds
    height: float = 0.65
    knee: float = 0.2
    level_share: float = 0.3
    short_axis: int = 4
    inner_steps: int = 3
    transform_height: float = 1.0
    transform_knee: float = 3.0

    # The data step
    linear_steps: int = 5
    roughest_preconditioner: float = 0.5
    preconditioner_floor: float = 0.03

    # Signals that are constant in pieces
    most_edges: float = 0.15
    most_noise: float = 0.02
    rounds: int = 30
    round_steps: int = 100
    edge_threshold: float = 0.5
    edge_knee: float = 1.5
    edge_steps: int = 1
    damping: float = 0.0
    averaging: float = 0.05
    fullest: float = 0.5
    least_spare: float = 0.1
    refit_steps: int = 300


DEFAULT_POLICY = Policy()
