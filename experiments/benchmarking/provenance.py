"""Where and at which commit a run was made."""

import platform
import re
import subprocess
from functools import cache
from pathlib import Path

from support.peers import CORES


@cache
def here() -> dict[str, str]:
    return {"machine": f"{CORES} cores, {_processor()}", "commit": _commit()}


def _processor() -> str:
    """A virtual machine may give only the make, so the numbers of the family and the model are added."""
    path = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"^([\w ]+?)\s*: (.*)$", path.read_text() if path.exists() else "", re.MULTILINE))
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts.get('model')})"


def _commit() -> str:
    line = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty=, with changes", "--exclude=*"]
    try:
        return subprocess.check_output(line, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
