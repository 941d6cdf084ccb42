"""Processor time in Python and in R, for the benchmarks of speed."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

PATIENCE = 5.0  # Seconds of runs after which a piece of work is not timed again.
MOST_RUNS = 7


class Absent(Exception):
    """A peer is not installed."""


def in_python(run, patience=PATIENCE):
    """Give the least seconds that some runs of a function take, and its value."""
    times = []
    while len(times) < MOST_RUNS and sum(times) < patience:
        began = time.process_time()
        value = run()
        times.append(time.process_time() - began)
    return min(times), value


def in_r(package, code, data):
    """Do the same for R code that reads the table `d`, and whose value is some numbers."""
    if not shutil.which("Rscript"):
        raise Absent("R")
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "data.csv"), Path(folder, "peer.R")
        data.to_csv(table, index=False)
        script.write_text(
            f"""
            if (!suppressMessages(require({package}))) quit(status = 9)
            library(splines)
            d <- read.csv(commandArgs(TRUE)[1])
            times <- c()
            while (length(times) < {MOST_RUNS} && sum(times) < {PATIENCE}) {{
              set.seed(1)
              times <- c(times, sum(system.time(value <- {{ {code} }})[1:2]))
            }}
            cat("\\n", format(c(min(times), value), digits = 15))
            """
        )
        run = subprocess.run(["Rscript", script, table], capture_output=True, text=True)
    if run.returncode == 9:
        raise Absent(f"R's {package}")
    if run.returncode:
        raise RuntimeError(run.stderr)
    seconds, *value = map(float, run.stdout.splitlines()[-1].split())
    return seconds, np.array(value)
