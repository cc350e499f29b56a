"""Every child process starts here, and none outlives the program.

There are three kinds:

    run_module("dem_jax.runtime.trial", {}, seconds=300)    # a program, for its exit status
    Child("dem_jax.linear.server", {}, [orders, replies])   # a server: see `servers.py`
    fork({signal.SIGTERM: signal.SIGTERM}, prepare)         # a copy of this process

Each child holds the reading end of a *lifeline*: a pipe to which nothing is ever written. The
system closes the other end when the parent ends, even by SIGKILL, and the child then exits.
"""

import atexit
import contextlib
import io
import os
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dem_jax.system import child

LAST_STANDARD_STREAM = 2
"""The descriptor of standard error."""

_running: set["Child"] = set()
_pipe_ends = weakref.WeakSet[io.FileIO]()


def can_start_python() -> bool:
    """In a frozen program `sys.executable` is the program itself. An embedded Python has none."""
    return bool(sys.executable) and not getattr(sys, "frozen", False)


def pipe() -> tuple[io.FileIO, io.FileIO]:
    """The reading and the writing end. A fork of this process keeps neither."""
    unused: list[int] = []
    descriptors = os.pipe()
    while min(descriptors) <= LAST_STANDARD_STREAM:  # It was closed, but may still be printed to.
        unused += descriptors
        descriptors = os.pipe()
    for descriptor in unused:
        os.close(descriptor)
    ends = io.FileIO(descriptors[0], "r"), io.FileIO(descriptors[1], "w")
    _pipe_ends.update(ends)
    return ends


class Child:
    """A new Python that runs a module. Whatever it prints is dropped.

    Args:
        module: its full name. `child.main` says how it is run.
        environment: variables to set besides this process's own.
        pipes: ends that the child gets. The caller closes its own copies.
        gets_ctrl_c: whether a terminal's Ctrl-C reaches it too.

    Raises:
        OSError: if it cannot start.
    """

    def __init__(
        self,
        module: str,
        environment: Mapping[str, str],
        pipes: Sequence[io.FileIO] = (),
        gets_ctrl_c: bool = False,
    ) -> None:
        if not can_start_python():
            raise OSError("this program has no Python that it could start")
        watched, self._lifeline = pipe()
        with watched, contextlib.ExitStack() as on_failure:
            on_failure.enter_context(self._lifeline)
            numbers, settings = _inheritance([watched, *pipes], gets_ctrl_c)
            self._process = subprocess.Popen(
                _command(module, numbers),
                env={**os.environ, **environment},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                **settings,
            )
            on_failure.pop_all()
        _running.add(self)

    def wait(self, seconds: float | None = None) -> int:
        """Its exit status. After `seconds`, raise `TimeoutError`."""
        try:
            return self._process.wait(seconds)
        except subprocess.TimeoutExpired as error:
            raise TimeoutError from error

    def kill(self) -> None:
        _running.discard(self)
        self._process.kill()
        self._lifeline.close()


def _command(module: str, inherited: list[int]) -> list[str]:
    """The child finds modules where this process does, and this package even after a `chdir`."""
    statements = [
        "import sys",
        "sys.path[:] = sys.argv[1:]",
        "from dem_jax.system import child",
        f"child.main({module!r}, *{inherited})",
    ]
    folders = [*sys.path, Path(__file__).parents[2]]
    return [sys.executable, "-P", "-c", "; ".join(statements), *map(str, folders)]


def _inheritance(ends: list[io.FileIO], gets_ctrl_c: bool) -> tuple[list[int], dict[str, Any]]:
    """The numbers by which a child will know these ends, and the settings for `Popen`."""
    descriptors = [end.fileno() for end in ends]
    if sys.platform == "win32":
        import msvcrt

        handles = [msvcrt.get_osfhandle(descriptor) for descriptor in descriptors]
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        return handles, {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles}),
            "creationflags": 0 if gets_ctrl_c else subprocess.CREATE_NEW_PROCESS_GROUP,
        }
    return descriptors, {"pass_fds": descriptors, "start_new_session": not gets_ctrl_c}


def run_module(module: str, environment: Mapping[str, str], seconds: float) -> int:
    """Run it as `python -m` would, and return its exit status.

    Raises:
        TimeoutError: if it took longer than `seconds`, and was killed.
        OSError: if it cannot start.
    """
    program = Child(module, environment, gets_ctrl_c=True)
    try:
        return program.wait(seconds)
    finally:
        program.kill()
        program.wait()


def fork(passed_on: Mapping[int, int], prepare: Callable[[], object]) -> int | None:
    """Go on in a child, where this returns None. The parent waits, and gets the exit status.

    Args:
        passed_on: for each signal to the parent, the one that it sends to the child.
        prepare: is called in the child, before any of those can arrive.
    """
    watched, lifeline = os.pipe()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*passed_on, *passed_on.values()})
    pid = os.fork()
    if pid == 0:
        os.close(lifeline)
        try:
            child.end_with_parent(watched)
        except RuntimeError:  # There is no memory even for one thread.
            os._exit(1)
        prepare()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return None

    def pass_on(number: int, frame: object) -> None:
        if ending is None:
            with contextlib.suppress(ProcessLookupError):  # The child has only just ended.
                os.kill(pid, passed_on[number])

    os.close(watched)
    ending: int | None = None
    for number in passed_on:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, pass_on)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    _, ending = os.waitpid(pid, 0)
    os.close(lifeline)
    return os.waitstatus_to_exitcode(ending)


@atexit.register
def _kill_all() -> None:
    for each in list(_running):
        each.kill()
        each.wait()


def _disown_all() -> None:
    """A fork must not kill its parent's children, nor keep them alive by their lifelines."""
    _running.clear()
    for end in list(_pipe_ends):
        end.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
