"""A known table, saved in a random mix of real habits, reads as itself or not at all."""

import csv
import io

import numpy as np
import openpyxl
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_qsi import read_scenarios

NAMES = ["load", "temp", "gap"]
REMARKS = ["", "ok", "rig A; second try", "1,2", "#3 slipped", 'a 5" pipe', "two\nlines", "7"]
# Habits that leave no doubt, so that the file must be read.
PLAIN = ["title", "units", "id", "specimen", "remarks", "hash", "blank rows", "mean", "reversed"]
# Habits that may leave some.
DOUBTFUL = [
    "scratch",
    "row names",
    "thousands",
    "three decimals",
    "bad cell",
    "ragged",
    "no quotes",
]


def spell(value, decimal, habits):
    digits = 3 if "three decimals" in habits else 2
    text = f"{value:{',' if 'thousands' in habits else ''}.{digits}f}"
    text = text.removesuffix("." + "0" * digits)
    return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text


def lay_out(truth, habits, write, rng):
    """The rows of the file. `write` spells a number."""
    size = len(truth)
    columns = [
        [name, "[kN]", *map(write, values)] for name, values in zip(NAMES, truth.T, strict=False)
    ]
    means = [write(values.mean()) for values in truth.T]
    columns = [[*column, mean] for column, mean in zip(columns, means, strict=True)]
    if "bad cell" in habits:
        columns[0][2 + rng.integers(size)] = str(rng.choice(["#NV", "########", "n/a", "#REF!"]))
    if "reversed" in habits:
        columns.reverse()
    if "remarks" in habits:
        columns.append(
            ["remarks", "", *(REMARKS[i] for i in rng.integers(len(REMARKS), size=size)), ""]
        )
    if "scratch" in habits:
        columns.append(["", "", *map(write, truth[:, 0] + 273), ""])
    if "specimen" in habits:
        columns.insert(0, ["specimen", "", *(f"#{i}" for i in range(size)), "Mean"])
    if "id" in habits or "row names" in habits:
        columns.insert(0, ["id", "", *range(1, size + 1), "Mean"])
    header, units, *body, mean = map(list, zip(*columns, strict=True))
    if "row names" in habits and "scratch" not in habits:
        del header[0], units[0]
    if "hash" in habits:
        header[0] = "# " + header[0]
    if "mean" in habits and "Mean" in mean:
        body.append(mean)
    if "blank rows" in habits:
        body.insert(rng.integers(size), [""] * len(header))
    rows = [header, units, *body] if "units" in habits else [header, *body]
    rows = [["Rig 2, March"], [], *rows] if "title" in habits else rows
    for row in rows if "ragged" in habits else ():
        while row and row[-1] == "":
            row.pop()
    return rows


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    plain=st.sets(st.sampled_from(PLAIN)),
    doubtful=st.sets(st.sampled_from(DOUBTFUL), max_size=3),
    separator=st.sampled_from([",", ";", "\t", "|", "xlsx"]),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    is_named=st.booleans(),
)
def test_the_same_numbers_or_an_error(
    tmp_path_factory, seed, plain, doubtful, separator, decimal, encoding, is_named
):
    rng, habits = np.random.default_rng(seed), plain | doubtful
    shape = rng.integers(3, 8), rng.integers(2, 4)
    truth = (rng.normal(1, 1, shape) * rng.choice([10, 1e3, 1e5], shape[1])).round(2)
    path = tmp_path_factory.getbasetemp() / "habits"
    if separator == "xlsx":
        habits -= {"row names"}  # which no spreadsheet writes
        book = openpyxl.Workbook()
        for row in lay_out(truth, habits, float, rng):
            book.active.append(row)
        book.save(path)
    else:
        rows = lay_out(truth, habits, lambda value: spell(value, decimal, habits), rng)
        csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
        content = text.getvalue().replace('"', "") if "no quotes" in habits else text.getvalue()
        path.write_bytes(content.encode(encoding))
    names = NAMES[: shape[1]] if is_named else ()
    try:
        found = read_scenarios(path, names or None)
    except ValueError:
        assert doubtful
    else:
        assert "bad cell" not in habits
        expected = dict(zip(NAMES, truth.T.tolist(), strict=False))
        assert {name: values.tolist() for name, values in found.items()} == expected
