"""A measurement in a fresh process, on chosen cores and with no compilation cache. Needs Linux."""

import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


def _restrict(cores: int) -> None:
    os.environ["QBWK_CACHE"] = ""
    jax.config.update("jax_enable_compilation_cache", False)
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def isolated(function: Callable[..., Result], *arguments: Any, cores: int = 1) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _restrict, (cores,)) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """This process's peak resident memory. `ru_maxrss` would start from its parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest of `repeats` timings."""
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(work())
        timings.append(time.perf_counter() - began)
    return min(timings)
