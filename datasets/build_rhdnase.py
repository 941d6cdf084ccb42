"""Rebuild the bundled rhDNase table, as periods at risk, from R's survival package."""

from pathlib import Path

import pandas as pd
from survival_tables import read_survival

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "rhdnase.csv"
DAYS_NOT_AT_RISK = 6  # after the end of a course of antibiotics


def build() -> pd.DataFrame:
    courses = read_survival("rhDNase").sort_values(["id", "ivstart"])
    courses["end"] = (
        pd.to_datetime(courses["end.dt"]) - pd.to_datetime(courses["entry.dt"])
    ).dt.days
    courses["resumes"] = (courses["ivstop"] + DAYS_NOT_AT_RISK).fillna(0)
    # One period leads up to each course that began after entry, and one follows the last course.
    before = courses.assign(
        start=courses.groupby("id")["resumes"].shift(fill_value=0), t=courses["ivstart"], event=1
    ).query("t > 0")
    after = courses.groupby("id").tail(1)
    after = after.assign(start=after["resumes"], t=after["end"], event=0).query("start < t")
    rows = pd.concat([before, after]).sort_values(["id", "t"]).astype({"start": int, "t": int})
    assert ((rows["start"] >= 0) & (rows["start"] < rows["t"]) & (rows["t"] <= rows["end"])).all()
    rows = rows.assign(treat=rows["trt"].map({0: "placebo", 1: "rhDNase"}), center=rows["inst"])
    return rows[["id", "start", "t", "event", "treat", "fev", "center"]]


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
