"""Time and memory for a million subjects in one process, and for 20 million rows on Dask.

Every fit runs in a fresh process, whose peak memory is the operating system's figure. The Dask fits
need about 10 GB for their workers, and 1 GB of temporary disk.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import panelcount as pcm

FITS = {
    "`gee`": lambda data: pcm.gee("N ~ bs(t, df=6) + z1 + z2 + z3", data).fit(),
    "`nhpp`": lambda data: pcm.nhpp("N ~ ps(t) + z1 + z2 + z3", data).fit(),
    "`nhpp` with `carryover`": lambda data: pcm.nhpp(
        "event ~ ps(t) + carryover(0.5)", data, observed="exact", frailty=None
    ).fit(),
}
TRUTH = pd.Series({"z1": -1.0, "z2": 0.5, "z3": 1.5})
SUBJECTS_IN_A_FILE = 50_000


def afresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def fit_in_memory(name, path):
    data, began = pd.read_pickle(path), time.process_time()
    res = FITS[name](data)
    assert res.converged
    seconds = time.process_time() - began
    return [name, f"{res.n_subjects:,}", f"{len(data):,}", f"{seconds:.1f}", peak_gigabytes()]


def in_memory(subjects=1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        panel, events = Path(folder, "panel.pickle"), Path(folder, "events.pickle")
        pcm.simulate.hua_zhang(1, subjects, seed=0).to_pickle(panel)
        times = np.cumsum(np.random.default_rng(0).exponential(size=100_000))
        pd.DataFrame({"id": 1, "t": times, "event": 1}).to_pickle(events)
        rows = [afresh(fit_in_memory, n, events if "carryover" in n else panel) for n in FITS]
    table = pd.DataFrame(rows, columns=["Model", "Subjects", "Rows", "Seconds", "Peak (GB)"])
    table.attrs["missed"] = [f"{row[0]} takes {row[-1]:.2f} GB" for row in rows if row[-1] > 2.5]
    return table


def write_files(folder, rows):
    """Simulate whole subjects into Parquet files, until those hold so many rows."""
    number = 0
    while rows > 0:
        data = pcm.simulate.hua_zhang(1, SUBJECTS_IN_A_FILE, seed=number)
        data["id"] += number * SUBJECTS_IN_A_FILE
        data.to_parquet(Path(folder, f"{number:03}.parquet"), index=False)
        rows, number = rows - len(data), number + 1


def fit_on_cluster(name, folder):
    import dask
    import dask.dataframe as dd
    from dask.distributed import Client, LocalCluster

    # Dask's own setting makes a worker return each freed array to the system, and fetch it again.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    dask.config.set({"distributed.worker.profile.enabled": False})
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=None, **local)
    with cluster, Client(cluster) as client:
        res = FITS[name](dd.read_parquet(folder))
        res.summary()
        assert res.converged
        seconds = time.process_time() + sum(client.run(time.process_time).values())
        workers = sum(client.run(peak_gigabytes).values())
    distance = ((res.params - TRUTH) / res.bse).abs().max()
    sizes = f"{res.n_subjects:,}", f"{res.nobs:,}"
    return [name, *sizes, f"{seconds:.0f}", peak_gigabytes(), f"{workers:.1f}", f"{distance:.1f}"]


def on_dask(rows=20_000_000):
    with tempfile.TemporaryDirectory() as folder:
        write_files(folder, rows)
        found = []
        for name in ("`gee`", "`nhpp`"):
            found.append(afresh(fit_on_cluster, name, folder))
            print(*found[-1], file=sys.stderr)
    names = ["Seconds", "Caller's peak (GB)", "Workers' peaks (GB)", "Errors from the truth"]
    table = pd.DataFrame(found, columns=["Model", "Subjects", "Rows", *names])
    table.attrs["missed"] = [f"{r[0]}'s caller takes {r[4]:.2f} GB" for r in found if r[4] >= 1]
    return table


TABLES = {"in_memory": in_memory, "on_dask": on_dask}
