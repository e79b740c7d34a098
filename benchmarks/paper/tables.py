"""Markdown tables. Each ends with its trial count and caps, so that no prose has to repeat them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..baselines import oracle_squared_error
from ..baselines._common import Array
from . import settings
from .methods import METHODS
from .settings import DctCase, GaussianCase
from .store import Store
from .summary import cap_hits, column, relative_errors, standard_error, success_rate
from .trial import Record, Trial


def success(store: Store) -> str:
    cases = _dct_cases(store)
    decades = sorted({case.decades for case in cases})
    rows = []
    for method in store.experiment.methods:
        records = store.records(method)
        rate, low, high = success_rate(records)
        parts = [store.records(method, *(case for case in cases if case.decades == D)) for D in decades]
        failed = [r for r, e in zip(records, relative_errors(records), strict=True) if e > settings.SUCCESS]
        rows.append(
            [
                METHODS[method].label,
                f"{rate:.0%} ({low:.0%} to {high:.0%})",
                *(f"{success_rate(part)[0]:.0%}" for part in parts),
                _seconds(records),
                f"{cap_hits(records)} of {len(records)}",
                f"{cap_hits(failed)} of {len(failed)}",
            ]
        )
    header = ["method", "success (95% interval)", *(f"D = {D}" for D in decades)]
    return _table(store, [*header, "mean CPU s", "cap hits", "capped among failures"], rows)


def table_1_errors(store: Store) -> str:
    methods = store.experiment.methods
    rows = []
    for case in _dct_cases(store):
        errors = [100 * relative_errors(store.records(method, case)) for method in methods]
        reported = _reported(settings.TABLE_1_ERROR, methods, settings.TABLE_1.index(case))
        rows += [
            [
                _dct_label(case),
                "paper",
                *("" if value is None else f"{100 * value:.3g}" for value in reported),
            ],
            ["", "mean", *(_mean(values) for values in errors)],
            ["", "median", *(f"{np.median(values):.3g}" for values in errors)],
        ]
    return _table(store, ["s, F, D", "error, %", *_labels(methods)], rows)


def table_2_errors(store: Store) -> str:
    methods = store.experiment.methods
    rows = []
    for case in _table_2_cases(store):
        index = settings.TABLE_2.index(case)
        means = _reported(settings.TABLE_2_ERROR, methods, index)
        deviations = _reported(settings.TABLE_2_DEVIATION, methods, index)
        reported = [
            f"{mean:.2f} ± {deviation / math.sqrt(settings.TABLE_2_TRIALS):.2f}" if mean and deviation else ""
            for mean, deviation in zip(means, deviations, strict=True)
        ]
        ours = [_mean(column(store.records(method, case), "error")) for method in methods]
        rows += [[str(case.m), "paper", *reported], ["", "ours", *ours]]
    return _table(store, ["m", "error", *_labels(methods)], rows)


def early_stopping(store: Store) -> str:
    rows = []
    for case in _table_2_cases(store):
        halved, fixed = store.records("ppga-nl", case), store.records("solve", case)
        iterations = int(np.median(column(halved, "iterations")))
        rows.append([str(case.m), str(iterations), f"{settings.halving_schedule(iterations):.0e}"])
        for records in (halved, fixed):
            rows[-1] += [f"{np.median(column(records, 'stationarity')):.2g}", _mean(column(records, "error"))]
    header = ["m", "PPGA-NL iterations", "last lam", "stationarity", "error"]
    return _table(store, [*header, "solve: stationarity", "solve: error"], rows, caps=False)


def matrices(store: Store) -> str:
    """Table 2's oracle and L1 rows for both kinds of matrix."""
    rows = []
    for rowwise in _table_2_cases(store):
        unit = GaussianCase(rowwise.m, orthonormal_rows=False)
        index = settings.TABLE_2.index(rowwise)
        reported = settings.TABLE_2_ORACLE[index], settings.TABLE_2_ERROR["l1"][index]
        rows.append([str(unit.m), "paper", f"{reported[0]:.2f}", "", f"{reported[1]:.2f}"])
        for label, case in (("orthonormal rows", rowwise), ("unit columns", unit)):
            drawn = (Trial(case, index) for index in range(store.experiment.trials))
            formula = [oracle_squared_error(trial.A, trial.x != 0, case.noise) for trial in drawn]
            errors = [_mean(column(store.records(method, case), "error")) for method in ("oracle", "l1")]
            rows.append(["", label, _mean(np.array(formula)), *errors])
    return _table(store, ["m", "matrix", "oracle formula", "oracle error", "L1 error"], rows)


def _table(store: Store, header: Sequence[str], rows: Iterable[Sequence[str]], caps: bool = True) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    experiment = store.experiment
    note = f"Trials for each setting: {experiment.trials}."
    for unit, words in (("iterations", "iterations"), ("seconds", "CPU s")):
        capped = _labels(method for method in experiment.methods if METHODS[method].limit == unit)
        if caps and capped:
            note += f" Cap for {', '.join(capped)}: {getattr(experiment, unit):,g} {words}."
    return "\n".join([*lines, "", f"*{note}*", ""])


def _mean(values: Array) -> str:
    """The mean and its standard error, both to the mean's third digit."""
    decimals = max(2 - math.floor(math.log10(values.mean())), 0) if values.mean() > 0 else 0
    spread = f" ± {standard_error(values):.{decimals}f}" if values.size > 1 else ""
    return f"{values.mean():.{decimals}f}{spread}"


def _seconds(records: Sequence[Record]) -> str:
    mean = column(records, "seconds").mean()
    return np.format_float_positional(mean, precision=2, fractional=False, trim="-")


def _reported(paper: dict, methods: Sequence[str], index: int) -> list[float | None]:
    return [paper[method][index] if method in paper else None for method in methods]


def _labels(methods: Iterable[str]) -> list[str]:
    return [METHODS[method].label for method in methods]


def _dct_label(case: DctCase) -> str:
    return f"{case.sparsity}, {case.oversampling}, {case.decades}"


def _dct_cases(store: Store) -> list[DctCase]:
    return [case for case in store.experiment.cases if isinstance(case, DctCase)]


def _table_2_cases(store: Store) -> list[GaussianCase]:
    return [case for case in settings.TABLE_2 if case in store.experiment.cases]
