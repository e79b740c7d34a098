"""Ctrl-C and SIGTERM as requests to stop."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


class Stopped(BaseException):
    """Unlike KeyboardInterrupt, Lightning lets this through; it would turn that into exit code 1."""


@dataclass
class StopRequest:
    """The signal that has asked this process to stop.

    Attributes:
        number: The signal's, or 0 while none has come.
        deferred: Whether the work looks at `number` by itself. If not, a signal raises `Stopped` at once.
    """

    number: int = 0
    deferred: bool = False

    @property
    def exit_code(self) -> int:
        return 128 + self.number  # as a shell reports it

    def check(self) -> None:
        if self.number:
            raise Stopped

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For work that may be dropped: a signal, even an earlier one, raises `Stopped` in the block."""
        deferred, self.deferred = self.deferred, False
        try:
            self.check()
            yield
        finally:
            self.deferred = deferred

    @contextmanager
    def listening(self, signals: Iterable[int]) -> Iterator[None]:
        """Handle these signals, except those that the process was told to ignore."""
        is_main = threading.current_thread() is threading.main_thread()  # no other may set a handler
        before = {number: signal.getsignal(number) for number in signals if is_main}
        before = {number: old for number, old in before.items() if old not in (None, signal.SIG_IGN)}
        try:
            for number in before:
                signal.signal(number, self._handle)
            yield
        finally:
            for number, old in before.items():
                signal.signal(number, old)

    def _handle(self, number: int, frame: Any) -> None:
        is_repeat, self.number = self.number != 0, self.number or number
        # Launchers send SIGTERM more than once, but a second Ctrl-C comes from someone who will not wait.
        if (number == signal.SIGINT) if is_repeat else not self.deferred:
            raise Stopped
