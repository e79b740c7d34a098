"""A default call of `recover` beside each peer: time, accuracy and peak memory."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

import torchl1l2 as tl

from .measure import Bench, Score, peak_memory
from .peers import Call, Peer, Setting, installed
from .runs import Cell, Sheet, number, ratio, seconds
from .tuning import fastest_setting
from .workloads import Instance, Workload

_OURS, _KEPT, _TORCH = "**`recover`**", "`Recoverer`", '`engine="torch"`'
_BRIEF = 0.5  # seconds: a pass over the problems is repeated until it has taken this long
_CONTENDER = 0.5  # the share of exact problems that a peer must solve for its time to count


class Entrant(NamedTuple):
    prepare: Callable[[Instance], Call]
    signals: Callable[[Any, Instance], Any] = lambda result, instance: result
    is_kept: bool = False  # whether a first call on each A goes untimed


def _recover(bench: Bench, engine: str, instance: Instance, keeps: bool = False) -> Call:
    A, b = instance.A, instance.b
    if bench.device.type != "cpu":
        A, b = copy.deepcopy(A).to(bench.device), b.to(bench.device)
    if bench.device.type == "mps":  # which has no float64
        A, b = A.float(), b.float()
    options: dict[str, Any] = {"engine": engine}
    if instance.shape is not None:
        options |= {"shape": instance.shape, "real": True}
    if not (instance.is_stream or keeps):
        return lambda: tl.recover(A, b, **options).x
    recoverer = tl.Recoverer(A, **options)
    if not instance.is_stream:
        return lambda: recoverer(b).x
    return lambda: torch.stack([recoverer(frame).x for frame in b])


def _entrant(peer: Peer, setting: Setting) -> Entrant:
    return Entrant(partial(peer.prepare, setting=setting), peer.signals)


def _score(bench: Bench, entrant: Entrant, instances: Sequence[Instance], least_seconds: float = 0) -> Score:
    """Means over the problems. They take turns, so that none finds its matrix still in the cache."""
    calls, times, qualities = [entrant.prepare(instance) for instance in instances], [], []
    for call in calls if entrant.is_kept else ():
        call()
    while not times or sum(times) < least_seconds:
        for call, instance in zip(calls, instances, strict=True):
            spent, result = bench.timed(call)
            times.append(spent)
            if len(qualities) < len(instances):
                qualities.append(instance.score(torch.as_tensor(entrant.signals(result, instance))))
    return Score(mean(times), mean(qualities), median(times))


class Race:
    """Peers are tuned in the first run, and keep their settings in the others."""

    def __init__(self, workloads: dict[str, Workload]) -> None:
        self.workloads = workloads
        self.settings: dict[tuple[str, str], Setting] = {}

    def __call__(self, bench: Bench) -> Sheet:
        rows = [
            row for load in tqdm(self.workloads.values(), disable=None) for row in self._rows(bench, load)
        ]
        header = ["workload", "solver", "time", "median", "accuracy", "memory", "time over `recover`'s"]
        return Sheet(header, rows, "Mean and median time for one call, and its peak extra memory.")

    def _rows(self, bench: Bench, load: Workload) -> Iterator[list[Cell]]:
        instances = [load.make(bench.seed + trial) for trial in range(1 if bench.quick else load.count)]
        is_exact, ours = instances[0].tolerance > 0, 0.0
        for name, entrant in self._entrants(bench, load, instances).items():
            megabytes, _ = peak_memory(entrant.prepare(instances[0]))  # which also warms it up
            score = _score(bench, entrant, instances, 0 if bench.quick else _BRIEF)
            bench.settle()
            ours = ours or score.seconds
            accuracy = number(score.quality, "{:.0%}") if is_exact else number(-score.quality, "{:.2f} dB")
            counts = name != _OURS and (score.quality >= _CONTENDER or not is_exact)
            yield [
                load.label if name == _OURS else "",
                name,
                seconds(score.seconds),
                number(1e3 * score.typical, "{:.3g} ms") if load.count > 3 else "",
                accuracy,
                number(megabytes, "{:.0f} MB"),
                ratio(score.seconds / ours) if counts else "",
            ]

    def _entrants(self, bench: Bench, load: Workload, instances: Sequence[Instance]) -> dict[str, Entrant]:
        entrants, first = {_OURS: Entrant(partial(_recover, bench, "auto"))}, instances[0]
        if torch.is_tensor(first.A) and first.b.ndim > 1 and not first.is_stream:
            entrants[_KEPT] = Entrant(partial(_recover, bench, "auto", keeps=True), is_kept=True)
        if torch.is_tensor(first.A) and bench.device.type == "cpu":
            entrants[_TORCH] = Entrant(partial(_recover, bench, "torch"))
        _score(bench, entrants[_OURS], instances)  # so that no kernel is compiled on the clock
        for name, peer in installed().items():
            if name not in load.peers:
                continue
            if (load.label, name) not in self.settings:
                self.settings[load.label, name] = fastest_setting(
                    peer,
                    first.tolerance > 0,
                    lambda setting, peer=peer: _score(bench, _entrant(peer, setting), instances),
                )
            entrants[name] = _entrant(peer, self.settings[load.label, name])
        return entrants
