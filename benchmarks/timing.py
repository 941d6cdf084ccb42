"""Processor time in Python and in R, for the benchmarks of speed.

A stopwatch is a function that does some work once, and gives its seconds and its value.
"""

import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

MOST_RUNS = 9
SERVER = """
cat(suppressWarnings(suppressMessages(require({package}))), "\\n")
library(splines)
d <- read.csv(commandArgs(TRUE)[1])
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {{
  set.seed(1)
  seconds <- sum(system.time(value <- {{ {code} }})[1:2])
  cat(format(c(seconds, value), digits = 15), "\\n")
  flush(stdout())
}}
"""


class Absent(Exception):
    """A peer is not installed."""


def in_python(work, *arguments):
    def stopwatch():
        began = time.process_time()
        value = work(*arguments)
        return time.process_time() - began, value

    return stopwatch


@contextmanager
def in_r(package, code, data):
    """Keep a stopwatch for R code that reads the table `d`, and whose value is some numbers."""
    if not shutil.which("Rscript"):
        raise Absent("R")
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "data.csv"), Path(folder, "peer.R")
        data.to_csv(table, index=False)
        script.write_text(SERVER.format(package=package, code=code))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(["Rscript", script, table], **pipes) as session:
            if "TRUE" not in session.stdout.readline():
                raise Absent(f"R's {package}")

            def stopwatch():
                print(file=session.stdin, flush=True)
                seconds, *value = map(float, session.stdout.readline().split())
                return seconds, np.array(value)

            yield stopwatch


def by_turns(*stopwatches, patience=4.0):
    """Give the median seconds of each, and the values. By turns, a busy machine slows all alike.

    Rounds go on until they have taken `patience` seconds; the first counts only if it is the only one.
    """
    times = []
    while len(times) < MOST_RUNS and np.sum(times) < patience:
        seconds, values = zip(*(stopwatch() for stopwatch in stopwatches), strict=True)
        times.append(seconds)
    return np.median(times[1:] or times, axis=0), values
