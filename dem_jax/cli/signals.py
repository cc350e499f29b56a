"""What Ctrl-C and SIGTERM do at each stage of a command. Slurm and `timeout` end a job with SIGTERM.

Python's way is to raise `KeyboardInterrupt` wherever the program happens to be. In an import or a callback of the
garbage collector that can be swallowed, turn into another error, or crash an extension. So it is a last resort here.
"""

import _thread
import atexit
import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

INTERRUPTED = 130
"""The exit status of a command that a signal ends before it has an answer."""
PATIENCE_SECONDS = 0.5
"""A search asks several times within this whether to stop. Signals that come closer together count as one."""


class Signals:
    """Use it in a `with` block. A signal ends the command at once, except within `stopping_a_solve` and after it.

    Attributes:
        owns_process: whether the process is the command's to end. If not, the caller gets its own handlers back.
        must_not_wait: whether threads are still at work that Python would wait for, though nobody needs them.
    """

    def __init__(self, owns_process: bool) -> None:
        self.owns_process, self.must_not_wait, self._status = owns_process, False, INTERRUPTED
        self._react: Callable[[int, FrameType | None], None] = self._end
        self._first_at: float | None = None
        self._is_heeded = False
        self._handlers_before: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            self.listen_to(signal.SIGTERM)
            if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # A shell shields its background jobs from Ctrl-C.
                self.listen_to(signal.SIGINT)
        return self

    def __exit__(self, *exception: object) -> None:
        if self.owns_process:
            # Python drops its handlers just before it ends, and a signal would then replace the exit status.
            for number in self._handlers_before:
                atexit.register(signal.signal, number, signal.SIG_IGN)
        else:
            for number, handler in self._handlers_before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def has_come(self) -> bool:
        return self._first_at is not None

    def listen_to(self, number: int) -> None:
        self._handlers_before[number] = signal.signal(number, self._handle)

    @contextlib.contextmanager
    def stopping_a_solve(self) -> Iterator[Callable[[], bool]]:
        """Gives the function by which a solve asks whether to stop. Afterwards, signals wait for `finish`."""

        def should_stop() -> bool:
            self._is_heeded = self.has_come
            return self._is_heeded

        self._react = self._stop_the_solve
        try:
            yield should_stop
        finally:
            self._react, self._is_heeded = lambda number, frame: None, True

    def finish(self, status: int) -> None:
        """All is printed and saved. At most some work in other threads is left."""
        self._status = status
        if self.owns_process:
            self._react = self._end
            if self.has_come or self.must_not_wait:
                os._exit(status)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._first_at is None:
            self._first_at = time.monotonic()
        self._react(number, frame)

    def _end(self, number: int, frame: FrameType | None) -> None:
        if self.owns_process and not _is_within("dem_jax.system.files", frame):
            os._exit(self._status)
        self._react = lambda number, frame: None
        raise KeyboardInterrupt  # This lets a write remove its partial file.

    def _stop_the_solve(self, number: int, frame: FrameType | None) -> None:
        """Wait for the solve to ask. Break in if it is too busy to, as in a large set-up, or at a second Ctrl-C."""
        assert self._first_at is not None
        if self._is_heeded and number == signal.SIGTERM:
            return
        if time.monotonic() - self._first_at >= PATIENCE_SECONDS and not _is_within("importlib._bootstrap", frame):
            self._is_heeded = True
            raise KeyboardInterrupt
        with contextlib.suppress(RuntimeError):  # There may be no memory for a thread.
            _thread.start_new_thread(self._remind, ())  # `threading` takes locks, which the interrupted code may hold.

    def _remind(self) -> None:
        time.sleep(PATIENCE_SECONDS)
        if not self._is_heeded:
            _thread.interrupt_main(signal.SIGTERM)


def _is_within(module: str, frame: FrameType | None) -> bool:
    """Whether this frame, or any that called it, runs code of the module."""
    while frame is not None and frame.f_globals.get("__name__") != module:
        frame = frame.f_back
    return frame is not None
