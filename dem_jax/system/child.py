"""What runs first in a child process. `processes.py` is the parent's side.

Every start pays for this module's imports, so they are few.
"""

import importlib
import io
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

Message = tuple[str, Any]
"""A kind, and some content."""


def end_with_parent(lifeline: int) -> None:
    """End this process once the pipe's other end closes, as it does however the parent ends."""

    def watch() -> None:
        try:
            os.read(lifeline, 1)
        finally:
            os._exit(1)

    threading.Thread(target=watch, name="dem_jax-lifeline", daemon=True).start()


def main(target: str, lifeline: int, *pipes: int) -> None:
    """Run the module `target` as a program. With two pipes, call its `serve` on them instead."""
    end_with_parent(_descriptor(lifeline))
    if pipes:
        _serve(target, *map(_descriptor, pipes))
    else:
        import runpy

        runpy.run_module(target, run_name="__main__")


def _descriptor(inherited: int) -> int:
    """Windows passes a pipe on as a handle."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.open_osfhandle(inherited, os.O_NOINHERIT)
    os.set_inheritable(inherited, False)
    return inherited


def _serve(module: str, from_parent: int, to_parent: int) -> None:
    # This comes before the listener, whose first message may import the same modules.
    serve = importlib.import_module(module).serve
    orders = queue.SimpleQueue[Message]()
    replies = io.FileIO(to_parent, "w")

    def listen() -> None:
        try:
            read_messages(io.FileIO(from_parent), orders.put)
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    serve(orders, lambda message: write_message(replies, message))


def read_messages(pipe: io.FileIO, take: Callable[[Message], object]) -> None:
    """Hand on each message, until the pipe's end raises an error."""
    with io.BufferedReader(pipe) as stream:
        while True:
            take(pickle.load(stream))


def write_message(pipe: io.FileIO, message: Message) -> None:
    """There is no buffer, since a fork would copy it and write it again."""
    rest = memoryview(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    while rest:
        written = pipe.write(rest)
        rest = rest[written:]
