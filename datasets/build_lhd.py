"""Rebuild the LHD table from a transcription of Table A.2 of Cigsar (2010).

Run: python datasets/build_lhd.py FOLDER
FOLDER holds lhd_hydraulic.csv, with the columns id, age_group, failure_number and gap.
"""

import sys
from pathlib import Path

import pandas as pd

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "lhd.csv"


def build(folder: Path) -> pd.DataFrame:
    rows = pd.read_csv(folder / "lhd_hydraulic.csv").sort_values(["id", "failure_number"])
    rows = rows.assign(t=rows.groupby("id")["gap"].cumsum(), event=1)
    return rows[["id", "t", "event", "age_group"]]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    build(Path(sys.argv[1])).to_csv(TARGET, index=False, lineterminator="\n")
