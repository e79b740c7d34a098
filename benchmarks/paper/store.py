"""One JSON file for each case, trial and method, so that a run can stop at any moment and resume."""

import json
import math
from pathlib import Path

from torchl1l2.common.files import atomic_write

from .experiments import Experiment
from .settings import Case
from .trial import Record


class Store:
    """The records of one experiment."""

    def __init__(self, root: Path, experiment: Experiment) -> None:
        self.experiment = experiment
        self._folder = root / experiment.folder

    def load(self, method: str, case: Case, trial: int) -> Record | None:
        """The record, or None if it is missing, unreadable, or another cap would have changed it."""
        try:
            record = json.loads(self._path(method, case, trial).read_text())
            used = math.inf if record["limit"] is None else record["limit"]
            limit = self.experiment.limit(method)
            return record if used == limit or (used < limit and not record["capped"]) else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def save(self, method: str, case: Case, trial: int, record: Record) -> None:
        path, limit = self._path(method, case, trial), self.experiment.limit(method)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as scratch:
            scratch.write_text(json.dumps({**record, "limit": limit if limit < math.inf else None}))

    def forget(self, method: str) -> None:
        """Delete the method's records for these cases, in every trial."""
        for case in self.experiment.cases:
            for path in (self._folder / method / case.name).glob("*.json"):
                path.unlink()

    def records(self, method: str, *cases: Case) -> list[Record]:
        """The method's records for the given cases, or for all of them."""
        found = []
        for case in cases or self.experiment.cases:
            for trial in range(self.experiment.trials):
                record = self.load(method, case, trial)
                if record is None:
                    raise LookupError(f"{self._path(method, case, trial)} has not been computed")
                found.append(record)
        return found

    def _path(self, method: str, case: Case, trial: int) -> Path:
        return self._folder / method / case.name / f"{trial}.json"
