"""Signals that stop a run: SIGTERM, Ctrl-C, Windows' Ctrl-Break, and SLURM's warning before a time limit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from liegrad.training import cluster


class Stopped(SystemExit):
    """A signal stopped the run. The exit code is 128 plus its number, as a shell would report it."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)


class Signals:
    """While installed, turns a signal into `Stopped`: at once, or within `deferred` when the caller is ready.

    Attributes:
        received: the number of the first signal, or 0.
        requeue_signal: the one that asks for the SLURM job to be queued again.
    """

    def __init__(self) -> None:
        self.received = 0
        self.requeue_signal = getattr(signal, "SIGUSR1", None) if cluster.slurm_job() else None
        self._deferred = self._requeued = False
        self._previous: dict[int, Any] = {}

    def install(self) -> None:
        """Take the signals over, also from handlers that were set since the last call. Ignored ones stay so."""
        if threading.current_thread() is threading.main_thread():
            for number in filter(None, (signal.SIGTERM, *_keyboard_signals(), self.requeue_signal)):
                if self._previous.setdefault(number, signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    signal.signal(number, self._handle)

    def give_way(self) -> None:
        """Let SIGTERM kill until the next `install`. No Python handler runs in a wait for processes that never come."""
        if signal.getsignal(signal.SIGTERM) == self._handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def restore(self) -> None:
        """Put back the handlers from before `install`."""
        for number, handler in self._previous.items():
            if handler is not None:
                signal.signal(number, handler)
        self._previous = {}

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Only note a signal in `received`. A second Ctrl-C still stops at once."""
        self._deferred = True
        try:
            yield
        finally:
            self._deferred = False

    def requeue_if_asked(self) -> None:
        """Have SLURM queue this job again, if that is what the signal asked for. Call it in the main process."""
        if self.received and self.received == self.requeue_signal and not self._requeued:
            self._requeued = True
            cluster.requeue()

    def _handle(self, number: int, frame: object) -> None:
        first, self.received = not self.received, self.received or number
        if (first and not self._deferred) or (not first and number in _keyboard_signals()):
            raise Stopped(self.received)


def _keyboard_signals() -> list[int]:
    return [getattr(signal, name) for name in ("SIGINT", "SIGBREAK") if hasattr(signal, name)]
