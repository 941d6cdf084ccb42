"""Read a table of R's survival package (Debian: r-cran-survival)."""

import io
import subprocess

import pandas as pd


def read_survival(name: str) -> pd.DataFrame:
    command = ["Rscript", "-e", f"write.csv(survival::{name}, row.names = FALSE)"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return pd.read_csv(io.StringIO(text), na_values=".")
