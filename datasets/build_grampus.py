"""Rebuild the Grampus table from a transcription of Table A.1 of Cigsar (2010).

Run: python datasets/build_grampus.py FOLDER
FOLDER holds grampus.csv, with the columns time and event_type (failure or overhaul).
"""

import sys
from pathlib import Path

import pandas as pd

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "grampus.csv"


def build(folder: Path) -> pd.DataFrame:
    actions = pd.read_csv(folder / "grampus.csv")
    times = actions.loc[actions["event_type"] == "failure", "time"].sort_values()
    # The last two failures follow a silence of 6,930 hours, and the thesis leaves them out.
    return pd.DataFrame({"id": 1, "t": times.iloc[:56], "event": 1})


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    build(Path(sys.argv[1])).to_csv(TARGET, index=False, lineterminator="\n")
