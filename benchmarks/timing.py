"""Timing in turns, and in a fresh process."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def in_turns(*runs: Callable[[], Any], rounds: int) -> list[float]:
    """The least time of each. They alternate, so that a drift of the machine hits all alike."""

    def once(run: Callable[[], Any]) -> float:
        began, _result = time.perf_counter(), run()
        return time.perf_counter() - began

    return list(map(min, zip(*([*map(once, runs)] for _ in range(rounds)), strict=True)))


def in_new_process(statement: str, setup: str = "") -> tuple[float, float]:
    """Seconds for the statement, and the peak memory of the process in MB."""
    code = (
        f"import re, time\n{setup}\nbegan = time.perf_counter()\n{statement}\n"
        "seconds = time.perf_counter() - began\n"
        "peak = re.findall(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[0]\n"
        "print([seconds, int(peak) / 1e3])"
    )
    root = Path(__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=root, stdout=subprocess.PIPE, check=True
    )
    seconds, megabytes = json.loads(done.stdout)
    return seconds, megabytes
