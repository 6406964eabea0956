"""Runs a function or a command in a fresh process, and watches its time and memory."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

MARKUPLAKE = Path(sys.executable).with_name("markuplake")


@dataclass(frozen=True)
class Timed:
    seconds: float
    gigabytes: float
    output: str


def in_a_process(function, *arguments):
    """The function's result, and the peak memory of its process and all that it starts."""
    print(f"Running {function.__module__}.{function.__name__}", file=sys.stderr)
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        running = pool.submit(function, *arguments)
        while wait([running], timeout=0.5).not_done:
            peak = max(peak, _memory())
    return running.result(), peak


def timed(*command, cap=float("inf")):
    """A whole command. It is killed if its processes together pass `cap` gigabytes."""
    print("Running", *command, file=sys.stderr)
    # Both sides of a comparison keep their bytecode, as after an ordinary install.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    if hasattr(os, "sync"):
        os.sync()  # or the last command's files would be written in this one's time
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        process = subprocess.Popen(command, stdout=output, env=environment)
        while process.returncode is None:
            if (peak := max(peak, _memory() / 1e9)) > cap:
                process.kill()
                sys.exit(f"The command took {peak:.1f} GB, and the cap is {cap}.")
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
        seconds = time.perf_counter() - start
        if process.returncode:
            sys.exit(f"The command failed with code {process.returncode}.")
        output.seek(0)
        return Timed(seconds, peak, output.read())


def _memory():
    with suppress(psutil.Error):
        return sum(each.memory_info().rss for each in psutil.Process().children(recursive=True))
    return 0
