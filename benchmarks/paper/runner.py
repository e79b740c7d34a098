"""Computes the records that a store lacks."""

from collections import defaultdict

from tqdm import tqdm

from .._measuring import on_threads
from .methods import METHODS
from .settings import Case
from .store import Store
from .trial import Trial


def run(name: str, store: Store) -> None:
    """Run what is missing, trial by trial."""
    experiment, methods = store.experiment, store.experiment.methods
    # For each trial and matrix, the cases that each method still has to solve.
    pending: dict[tuple[int, str], dict[str, list[Case]]] = defaultdict(lambda: defaultdict(list))
    total = done = experiment.trials * len(experiment.cases) * len(methods)
    for index in range(experiment.trials):
        for method in methods:
            for case in experiment.cases:
                if store.load(method, case, index) is None:
                    pending[index, case.matrix_name][method].append(case)
                    done -= 1

    cold = {method for method in methods if METHODS[method].warm_up}
    with on_threads(), tqdm(desc=name, total=total, initial=done, unit="run") as bar:
        for (index, _), work in pending.items():
            trials = {case: Trial(case, index) for case in set().union(*work.values())}
            for method, cases in work.items():
                bar.set_postfix_str(f"trial {index}, {method}")
                solver, limit = METHODS[method], experiment.limit(method)
                if method in cold:
                    next(solver.run([trials[cases[0]]], limit))
                    cold.remove(method)
                records = solver.run([trials[case] for case in cases], limit)
                for case, record in zip(cases, records, strict=True):
                    store.save(method, case, index, record)
                    bar.update()
