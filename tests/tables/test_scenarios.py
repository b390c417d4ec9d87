"""Measured scenarios read alike from a frame, a CSV file and a workbook."""

import warnings

import numpy as np
import pandas as pd
import pytest

from botorch_qsi import CriticalRegion, QSIProblem, read_scenarios

LOAD = np.linspace(90.25, 110.25, 24).round(2)


def define(uncertain):
    return QSIProblem.define({"a": (1, 2)}, uncertain, specs={"y": (None, 1)}, alpha=0.5)


def plain(columns):
    return {name: list(values) for name, values in columns.items()}


@pytest.fixture(params=["frame", "csv", "xlsx"])
def source(request, tmp_path):
    def save(**columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"data.{request.param}"
        if request.param == "frame":
            return frame
        (frame.to_csv if request.param == "csv" else frame.to_excel)(path, index=False)
        return path

    return save


@pytest.mark.parametrize(
    "other",
    [
        {"when": pd.date_range("2020-01-01", periods=24, freq="h")},
        {"when": pd.date_range("2020-01-01", periods=24, freq="h").date},
        {"when": ["1.3.2024", "2.3.2024"] * 12},
        {"when": ["3 Mar 2024", "Mar 4, 2024", "12:30"] * 8},
        {"id": range(24)},
        {"storm": [f"S{i}" for i in range(24)]},
        {"remarks": ["fine", "gusts"] * 12},
        {"flag": ["check", None, None] * 8},
    ],
)
def test_columns_that_describe_the_rows_are_left_out(source, other):
    table = source(**other, load=LOAD)
    assert plain(read_scenarios(table)) == {"load": list(LOAD)}
    problem = QSIProblem([[0], [1]], table, CriticalRegion(lower=0), 0.5)
    assert problem.uncertain_bounds.T.tolist() == [[90.25, 110.25]]


@pytest.mark.parametrize(
    "labels",
    [
        ["EU", "NA", "US"],
        ["6061", "7075", "S355"],
        ["304", "316L"],
        ["None", "some"],
        ["1st", "2nd"],
    ],
)
def test_labels_are_a_category(source, labels):
    column = labels * (24 // len(labels))
    for uncertain in (
        read_scenarios(source(kind=column, load=LOAD)),
        {"kind": column, "load": LOAD},
    ):
        law = define(uncertain).law
        assert [law.categories[0][int(index)] for index in law.scenarios[:, 0]] == column


def test_a_path_passed_directly_leaves_out_words_as_in_earlier_releases(tmp_path):
    path = tmp_path / "loads.csv"
    pd.DataFrame({"site": ["north", "south"] * 12, "load": LOAD}).to_csv(path, index=False)
    with pytest.warns(UserWarning, match="'site'.*read_scenarios"):
        assert define(path).names == ["a", "load"]


def test_a_table_of_nothing_but_labels_keeps_its_first_rows(source):
    soil = ["clay", "sand", "sand", "rock"]
    assert plain(read_scenarios(source(soil=soil))) == {"soil": soil}


def test_labels_that_are_all_numbers(source):
    columns = {"alloy": ["6061", "7075"] * 12, "load": LOAD}
    stated = read_scenarios(source(**columns), categories=["alloy"])
    for uncertain in (stated, pd.DataFrame(columns)):
        assert define(uncertain).law.categories == [("6061", "7075"), None]


def test_booleans_are_zero_and_one(source):
    assert list(read_scenarios(source(icy=[True, False] * 12, load=LOAD))["icy"]) == [1, 0] * 12


@pytest.mark.parametrize("cell", ["calm", "NA", None, True, "12 kN"])
def test_a_bad_cell_does_not_turn_measurements_into_labels(source, cell):
    with pytest.raises(ValueError, match=r"row \d+.*'wind'"):
        define(source(wind=[*range(11), cell] * 2, load=LOAD))


def test_the_user_chooses_the_columns(source):
    table = source(id=range(24), broken=[1.5, None] * 12, load=LOAD)
    assert define(read_scenarios(table, ["load", "id"])).names == ["a", "load", "id"]
    with pytest.raises(ValueError, match="Did you mean 'load'"):
        read_scenarios(table, ["laod"])


@pytest.mark.parametrize(
    "first", [{"time": [f"2021-03-01 {i:02d}:00" for i in range(24)]}, {"id": range(24)}]
)
def test_a_second_header_row_is_left_out_and_named(source, first):
    table = source(**{name: ["height", *cells] for name, cells in first.items()}, load=[2, *LOAD])
    with pytest.warns(UserWarning, match="row [12].*'height'"):
        assert plain(read_scenarios(table)) == {"load": list(LOAD)}


def test_a_frames_index_is_not_an_input():
    assert list(read_scenarios(pd.DataFrame({"load": LOAD}).rename_axis("year"))) == ["load"]


@pytest.mark.parametrize("codes", [[-9999], [999.9], [-999, -9999], [1e20], [-32768]])
def test_a_missing_value_code_is_named(source, codes):
    with pytest.warns(UserWarning, match="'load'.*missing value"):
        define(source(load=[*LOAD, *codes]))


@pytest.mark.parametrize(
    "values", [range(100), [49, 79, 99], [0, 50, 99], [1, 2, 1e5], np.geomspace(1, 9999, 200)]
)
def test_healthy_columns_get_no_warning(values):
    with warnings.catch_warnings(record=True, action="always") as caught:
        define({"load": list(values)})
    assert not [each for each in caught if "missing value" in str(each.message)]


@pytest.mark.parametrize(
    ("name", "gap", "is_clear"),
    [
        ("load, N", "", True),
        ("load (N, peak)", "", True),
        ("wind load", "\xa0", True),
        ('"wind load"', " ", True),
        ('sep=;\n"wind load"', " ", True),
        ("wind load", " ", False),
        ("load, peak", "", False),
    ],
)
def test_one_column_with_decimal_commas_is_never_split(tmp_path, name, gap, is_clear):
    (path := tmp_path / "a.csv").write_text(f"{name}\n40{gap}502,5\n39{gap}471,6\n", "utf-8")
    if not is_clear:
        with pytest.raises(ValueError, match="one number or several"):
            read_scenarios(path)
    found = read_scenarios(path, None if is_clear else [name])
    assert [list(values) for values in found.values()] == [[40502.5, 39471.6]]
