import os
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

import panelcount as pcm

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def reference():
    """Read a table of reference data, which is not part of the project, or skip the test."""

    def read(name):
        folder = os.environ.get("PANELCOUNT_REFERENCE_DATA")
        if not folder or not (Path(folder) / f"{name}.csv").exists():
            pytest.skip(f"needs {name}.csv in the folder named by PANELCOUNT_REFERENCE_DATA")
        return pd.read_csv(Path(folder) / f"{name}.csv")

    return read


@pytest.fixture
def bladder():
    return pcm.datasets.load_bladder()


@pytest.fixture
def moths():
    return pcm.datasets.load_cherry_bark_moth()
