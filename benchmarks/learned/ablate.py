"""Train LearnedPPGA without each ingredient in turn, for all noise levels at once.

python -m benchmarks.learned.ablate
"""

from functools import partial

import torch
from torchl1l2.train._module import nmse_db

import torchl1l2 as tl
from torchl1l2.nn._adaptive import INGREDIENTS

from .._report import publish
from ._experiments import COHERENT, GAUSSIAN, Results, configure, decibels, fit, make_data, parse

TRAINING = {"Gaussian": [*GAUSSIAN, "data.noise_free=0.3"], "DCT": COHERENT}
TESTS = {
    "Gaussian": {
        "no noise": [*GAUSSIAN, "data.snr_db=null"],
        "40 dB": [*GAUSSIAN, "data.snr_db=40"],
        "20 dB": [*GAUSSIAN, "data.snr_db=20"],
        "density 0.3": ["data.density=0.3", "data.snr_db=null"],
        "on DCT": [*COHERENT, "data.snr_db=40"],
    },
    "DCT": {"40 dB": [*COHERENT, "data.snr_db=40"]},
}


def measure(family: str, without: list[str], steps: int, quick: bool) -> list[float]:
    config = configure([*TRAINING[family], f"trainer.steps={steps}"], quick)
    data = make_data(config)
    network = tl.LearnedPPGA(data.test_operator, config.model.layers, without=without)
    fit(network, data, config)
    figures = []
    for overrides in TESTS[family].values():
        test = make_data(configure([*overrides, "data.matrices=1", "data.test_size=1000"], quick))
        _, b, x = next(iter(test.test_dataloader()))
        with torch.no_grad():
            figures.append(float(nmse_db(network._sharing_schedule(test.test_operator)(b), x)))
    return figures


def main(argv: list[str] | None = None) -> None:
    args = parse(__doc__.splitlines()[0], argv, steps=200)
    results = Results(args, "ablate")
    variants = {"everything": [], **{f"without {name}": [name] for name in INGREDIENTS}}
    rows: dict[str, list[float]] = {label: [] for label in variants}
    for family in TRAINING:
        for label, without in variants.items():
            rows[label] += results.get(
                f"{family} / {label}", partial(measure, family, without, args.steps, args.quick)
            )
    columns = [f"{family}: {name}" for family, tests in TESTS.items() for name in tests]
    publish("learned_ablation", decibels(columns, rows), args.output)


if __name__ == "__main__":
    main()
