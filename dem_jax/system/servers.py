"""Servers do tasks that may be slow to stop, each in a process that can be killed.

    servers = Servers(module, environment={})
    server = servers.take(must_stop)
    server.orders.put(("solve", task))
    kind, content = server.replies.get()
    servers.give_back(server)   # after the reply "end"; before it, `servers.call_off(server)`

The module has a function `serve(orders, reply)`. It answers each task with a last reply of the
kind "end" or "error". At the order "stop" it cuts its task short, and at "quit" it also returns.
"""

import atexit
import contextlib
import io
import os
import queue
import threading
import time
from collections.abc import Callable, Mapping
from types import ModuleType

from dem_jax.system import processes
from dem_jax.system.child import Message, read_messages, write_message

IDLE_SECONDS = 2.0
"""A spare server retires after this long without a task. Within a solve, gaps are shorter."""
STOP_SECONDS = 0.25
"""A server that is called off is killed unless it stops within this time."""
START_SECONDS = 0.05
"""About what a start takes, and so how long it pays to wait for a server that is stopping."""
POLL_SECONDS = 0.002
"""The pause between two looks during that wait."""
STOP: Message = ("stop", None)
QUIT: Message = ("quit", None)


class Server:
    """Neither queue ever makes a caller wait on a pipe. A server that dies replies "error"."""

    def __init__(self) -> None:
        self.orders = queue.SimpleQueue[Message]()
        self.replies = queue.SimpleQueue[Message]()
        self.is_alive = True
        self.idle_since = time.monotonic()

    def kill(self) -> None:
        self.is_alive = False
        self.orders.put(QUIT)


class _InAProcess(Server):
    """Messages have pipes of their own, since a `sitecustomize` may print to standard output."""

    def __init__(self, module: ModuleType, environment: Mapping[str, str]) -> None:
        super().__init__()
        with contextlib.ExitStack() as on_failure:
            its_orders, orders = map(on_failure.enter_context, processes.pipe())
            replies, its_replies = map(on_failure.enter_context, processes.pipe())
            with its_orders, its_replies:
                pipes = [its_orders, its_replies]
                self._child = processes.Child(module.__name__, environment, pipes)
            on_failure.callback(self._child.wait)
            on_failure.callback(self.kill)
            _in_background(self._write, orders)
            _in_background(self._read, replies)
            on_failure.pop_all()

    def _write(self, pipe: io.FileIO) -> None:
        """Whatever goes wrong here closes the pipe, which ends the child. `_read` reports that."""
        with contextlib.suppress(Exception), pipe:
            while (order := self.orders.get()) is not QUIT:
                write_message(pipe, order)

    def _read(self, pipe: io.FileIO) -> None:
        with contextlib.suppress(Exception):
            read_messages(pipe, self.replies.put)
        self.kill()
        self.replies.put(("error", f"its process ended with status {self._child.wait()}"))

    def kill(self) -> None:
        super().kill()
        self._child.kill()


class _InAThread(Server):
    """For a program that cannot start Python. Killing this server only asks it to end."""

    def __init__(self, module: ModuleType) -> None:
        super().__init__()
        self._thread = _in_background(self._serve, module)
        atexit.register(self._join)

    def _serve(self, module: ModuleType) -> None:
        module.serve(self.orders, self.replies.put)
        atexit.unregister(self._join)

    def _join(self) -> None:
        """Native code that calls back into Python after its exit would abort the process."""
        self.kill()
        self._thread.join()


class Servers:
    """Starts as many as are needed at once. Afterwards one stays ready, and the others retire."""

    def __init__(self, module: ModuleType, environment: Mapping[str, str]) -> None:
        self._module = module
        self._environment = environment
        self._begin_afresh()
        if hasattr(os, "register_at_fork"):  # The parent's servers are not a fork's to use.
            os.register_at_fork(after_in_child=self._begin_afresh)

    def _begin_afresh(self) -> None:
        self._lock = threading.RLock()
        self._idle: list[Server] = []  # The one that has waited longest comes first.
        self._busy: set[Server] = set()
        self._stopping: set[Server] = set()
        self._is_retiring = False

    def take(self, must_stop: Callable[[], bool]) -> Server | None:
        """A server for one task, or None if `must_stop` says so first.

        Raises:
            OSError, RuntimeError: if a process or a thread cannot start.
        """
        give_up_at = time.monotonic() + START_SECONDS
        while not must_stop():
            with self._lock:
                self._idle = [server for server in self._idle if server.is_alive]
                is_worth_waiting = bool(self._stopping) and time.monotonic() < give_up_at
                if self._idle or not is_worth_waiting:
                    server = self._idle.pop() if self._idle else self._started()
                    self._busy.add(server)
                    return server
            time.sleep(POLL_SECONDS)
        return None

    def give_back(self, server: Server) -> None:
        """Its task has ended."""
        with self._lock:
            self._forget(server)
            server.idle_since = time.monotonic()
            self._idle.append(server)
            if len(self._idle) > 1 and not self._is_retiring:
                with contextlib.suppress(RuntimeError):  # With no thread to be had, they stay.
                    _in_background(self._retire_spares)
                    self._is_retiring = True

    def call_off(self, server: Server) -> None:
        """Its task is no longer wanted. This returns at once."""
        server.orders.put(STOP)
        with self._lock:
            self._forget(server)
            self._stopping.add(server)
        try:
            _in_background(self._recover, server)
        except RuntimeError:
            self.discard(server)

    def discard(self, server: Server) -> None:
        """It is not to be used again."""
        server.kill()
        with self._lock:
            self._forget(server)

    def _forget(self, server: Server) -> None:
        self._busy.discard(server)
        self._stopping.discard(server)

    def _started(self) -> Server:
        if processes.can_start_python():
            return _InAProcess(self._module, self._environment)
        return _InAThread(self._module)

    def _recover(self, server: Server) -> None:
        """Keep the server if it stops in time. If the last one is lost, start another."""
        if _ends_within(server, STOP_SECONDS):
            self.give_back(server)
            return
        with self._lock, contextlib.suppress(OSError, RuntimeError):
            has_died = not server.is_alive  # So might the next.
            self.discard(server)
            if not (has_died or self._idle or self._busy or self._stopping):
                self._idle.append(self._started())

    def _retire_spares(self) -> None:
        while True:
            with self._lock:
                if len(self._idle) <= 1:
                    self._is_retiring = False
                    return
                seconds_left = self._idle[0].idle_since + IDLE_SECONDS - time.monotonic()
                if seconds_left <= 0:
                    self._idle.pop(0).kill()
            time.sleep(max(seconds_left, 0))


def _ends_within(server: Server, seconds: float) -> bool:
    """Drop its replies up to the last one, and return whether that is "end"."""
    give_up_at = time.monotonic() + seconds
    kind = ""
    with contextlib.suppress(queue.Empty):
        while kind not in ("end", "error"):
            kind, _ = server.replies.get(timeout=max(give_up_at - time.monotonic(), 0))
    return kind == "end"


def _in_background(function: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, name="dem_jax-server", daemon=True)
    thread.start()
    return thread
