"""What the comparison and the ablation share: settings, training and a store of finished results."""

import argparse
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
from torchl1l2.train._config import Config, to_config
from torchl1l2.train._data import SyntheticData
from torchl1l2.train._lightning import quiet_lightning
from torchl1l2.train._module import UnrolledTraining
from torchl1l2.train._run import fitting_trainer

from torchl1l2 import LearnedPPGA
from torchl1l2.common.files import atomic_write

from .._report import OUTPUT_HELP, table

GAUSSIAN = ["data=gaussian", "data.density=0.1"]
COHERENT = ["data=dct", "data.density=0.006", "data.decades=1", "trainer.floor_db=-60"]
SEED = 1  # the pretrained schedules come from seed 0, so they have seen none of these matrices
_QUICK = ["data.m=20", "data.n=40", "data.test_size=16", "data.batch_size=4", "model.layers=2"]


def parse(description: str, argv: list[str] | None, steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/learned"), help="a rerun resumes from here")
    parser.add_argument("--steps", type=int, default=steps, help="training steps of LearnedPPGA")
    parser.add_argument("--output", type=Path, help=OUTPUT_HELP)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to check that it runs")
    return parser.parse_args(argv)


def configure(overrides: Sequence[str], quick: bool) -> Config:
    with hydra.initialize_config_module("torchl1l2.configs", version_base="1.3"):
        return to_config(hydra.compose("config", [f"seed={SEED}", *overrides, *(_QUICK if quick else [])]))


def make_data(config: Config) -> SyntheticData:
    return SyntheticData(config.data, config.seed, config.trainer.steps)


def fit(network: LearnedPPGA, data: SyntheticData, config: Config) -> None:
    """Train in place, as `torchl1l2 train` does."""
    with quiet_lightning():
        trainer = fitting_trainer(
            config.trainer, logger=False, enable_checkpointing=False, limit_val_batches=0
        )
        trainer.fit(UnrolledTraining(network, data, config.trainer), datamodule=data)
    network.cpu()


class Results:
    """A JSON file of finished measurements."""

    def __init__(self, args: argparse.Namespace, name: str) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        self.path = args.out / f"{name}_{args.steps}_steps{'_quick' if args.quick else ''}.json"
        self.values = json.loads(self.path.read_text()) if self.path.exists() else {}

    def get(self, key: str, measure: Callable[[], Any]) -> Any:
        if key not in self.values:
            print(f"Measuring {key}", flush=True)
            self.values[key] = measure()
            with atomic_write(self.path) as scratch:
                scratch.write_text(json.dumps(self.values, indent=1))
        return self.values[key]


def decibels(columns: Sequence[str], rows: dict[str, list[float]]) -> str:
    return table(
        ["", *columns], [[name, *(f"{value:.1f}" for value in values)] for name, values in rows.items()]
    )
