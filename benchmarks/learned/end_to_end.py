"""A classifier of digits with recovery inside, trained end to end or on fixed recoveries.

The model measures a digit by a few rows, recovers it, and classifies that. Both ways start alike and see the
same batches. End to end, the loss also reaches the sensing matrix and whatever the recovery can learn.

python -m benchmarks.learned.end_to_end
"""

import warnings
from functools import partial
from pathlib import Path
from statistics import mean

import click
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize

import torchl1l2 as tl

from .._measuring import timed
from .._report import duration, output_option, publish, table

_ROWS = 12
_NOISE = 0.05
_HELD_OUT = 400
_BATCH = 32
_RECOVERIES = {
    "`Recoverer`": lambda A, signals: tl.Recoverer(nn.Parameter(A), nonnegative=True, effort=0),
    "`LearnedPPGA`": lambda A, signals: tl.LearnedPPGA(A, 8, nonnegative=True, learn_A=True).fit_prior(
        signals
    ),
}


class Classifier(nn.Module):
    def __init__(self, recovery: nn.Module) -> None:
        super().__init__()
        self.recovery, self.head = recovery, nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def forward(self, images: Tensor) -> Tensor:
        b = self.recovery.A(images)
        found = self.recovery(b + _NOISE * torch.randn_like(b))
        return self.head(found if isinstance(found, Tensor) else found.x)


def accuracy(name: str, is_end_to_end: bool, seed: int, steps: int) -> float:
    torch.manual_seed(seed)
    digits, order = load_digits(), torch.randperm(1797)
    images, labels = torch.tensor(digits.data / 16).float()[order], torch.tensor(digits.target)[order]
    model = Classifier(_RECOVERIES[name](normalize(torch.randn(_ROWS, 64)), images[_HELD_OUT:]))
    model.recovery.requires_grad_(is_end_to_end)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(_HELD_OUT, len(images), (_BATCH,))
        optimizer.zero_grad()
        cross_entropy(model(images[batch]), labels[batch]).backward()
        for part in (model.recovery, model.head):
            nn.utils.clip_grad_norm_(part.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        # Rows keep unit length, or the matrix could beat the noise just by growing.
        model.recovery.A.matrix.data = normalize(model.recovery.A.matrix.data)
    with torch.no_grad():
        return float((model(images[:_HELD_OUT]).argmax(-1) == labels[:_HELD_OUT]).float().mean())


@click.command()
@click.option("--quick", is_flag=True, help="A few steps, to see that it works.")
@output_option
def main(quick: bool, output: Path | None) -> None:
    """Measure both kinds of recovery."""
    seeds, steps, rows = range(1 if quick else 3), 4 if quick else 200, []
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # digits are not sparse, and `Recoverer` says so
        for name in _RECOVERIES:
            rows.append([name])
            for is_end_to_end in (False, True):
                runs = [timed(partial(accuracy, name, is_end_to_end, seed, steps)) for seed in seeds]
                times, scores = zip(*runs, strict=True)
                rows[-1].append(f"{mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%})")
            rows[-1].append(duration(mean(times)))
    note = f"Mean accuracy and range of {len(seeds)} runs, on {_HELD_OUT} held-out digits, from {_ROWS} rows."
    header = ["recovery", "on fixed recoveries", "end to end", "training, end to end"]
    publish("learned_end_to_end", table(header, rows, note), output)


if __name__ == "__main__":
    main()
