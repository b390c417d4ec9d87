import zipfile

import openpyxl
import pandas as pd
import pytest
import torch
from openpyxl.comments import Comment

from botorch_qsi import Design, QSIProblem, Study, laws
from botorch_qsi.test_functions.survey import read_survey
from tests.helpers import plate, plate_simulator

INPUTS = ["wall", "ribs", "load", "T"]


@pytest.fixture
def asked(tmp_path):
    """A study with four runs out, and their table with the results filled in."""
    study = Study(plate(), seed=0)
    table = study.ask_table(4, tmp_path / "runs.csv")
    results = pd.DataFrame([plate_simulator(**row) for row in table[INPUTS].to_dict("records")])
    return study, table.assign(stress=results["stress"], sag=results["sag"])


SAVERS = {
    "plain": lambda table: table.to_csv(index=False).encode(),
    "European": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "Unicode text": lambda table: table.to_csv(sep="\t").encode("utf-16"),
    "titled": lambda table: b"Rig 2, March\n\n" + table.to_csv(index=False).encode() + b",,,\n\n",
    "fenced": lambda table: b"```csv\n" + table.to_csv(index=False).encode() + b"```\n",
    "units": lambda table: table.to_csv(index=False).replace("\n", "\n-,[mm],,(N)\n", 1).encode(),
    "shuffled": lambda table: table.iloc[::-1, ::-1].rename(columns=str.upper).to_csv().encode(),
    "rounded": lambda table: table.round({"wall": 2, "load": 0}).to_csv(index=False).encode(),
}


@pytest.mark.parametrize("how", SAVERS)
def test_a_table_as_people_save_it_reads_like_a_clean_one(asked, tmp_path, how):
    (study, table), path = asked, tmp_path / "filled.csv"
    X = study.pending_X
    path.write_bytes(SAVERS[how](table))
    assert [study.tell_table(path), study.tell_table(path)] == [4, 0]
    pd.testing.assert_frame_equal(study.to_frame()[table.columns], table)
    assert sorted(study.train_X.tolist()) == sorted(X.tolist())


def test_numbers_as_accountants_and_other_keyboards_write_them(asked):
    study, table = asked
    study.tell_table(table.assign(sag=["(1.5)", "2.5-", "\uff13\uff0e\uff15", "1\xa0234.5"]))
    assert study.train_Y[:, 1].tolist() == [-1.5, -2.5, 3.5, 1234.5]


def test_an_empty_output_stays_pending_and_a_word_marks_a_crash(asked):
    study, table = asked
    study.tell_table(table.assign(sag=[1.0, None, "failed", 9.0], stress=1.0))
    assert study.to_frame()["status"].tolist() == ["passed", "pending", "crashed", "failed"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table.assign(sag=[1, 2, "#DIV/0!", 4]), "row 3 .*'sag'"),
        (lambda table: table.assign(sag=[1, "1,234", 3, 4]), "row 2 .*thousands"),
        (lambda table: table.assign(run=[2, 1, 3, 4]), "row 1 .*was asked at"),
        (lambda table: table.assign(run=[1, 2, 3, 9]), "no run 9"),
        (lambda table: table.rename(columns={"stress": "stres"}), "Did you mean 'stres'"),
        (lambda table: pd.concat([table, table.assign(sag=77.0)]), "row 5 .*already told"),
    ],
)
def test_an_ambiguous_table_says_where_and_tells_nothing(asked, change, words):
    study, table = asked
    with pytest.raises(ValueError, match=words):
        study.tell_table(change(table))
    assert (study.num_evaluations, len(study.pending_X)) == (0, 4)


def test_old_data_are_told_once_at_their_values_as_built(asked):
    study, table = Study(plate()), asked[1].drop(columns="run")
    assert [study.tell_table(table), study.tell_table(table)] == [4, 0]
    torch.testing.assert_close(
        study.problem.as_built(study.train_X), torch.tensor(table[INPUTS[:3]].values)
    )


def test_untold_results_are_never_overwritten(asked, tmp_path):
    (study, table), path = asked, tmp_path / "runs.csv"
    table.assign(sag=[1.0, 2.0, None, None], stress=[1.0, 2.0, None, None]).to_csv(
        path, index=False
    )
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="not yet told"):
        study.ask_table(1, path)
    assert (path.read_bytes(), len(study.pending_X)) == (before, 4)
    study.tell_table(path)
    assert study.ask_table(1, path)["run"].tolist() == [3, 4, 5]


@pytest.mark.parametrize("name", ["runs.xlsx", "runs.csv"])
def test_text_stays_text_and_reads_back(tmp_path, name):
    study, path = Study(plate(specs={"=1+1": (None, 1)})), tmp_path / name
    study.ask_table(1, path)
    if name.endswith("xlsx"):
        book = openpyxl.load_workbook(path)
        assert (book.active["F1"].value, book.active["F1"].data_type) == ("=1+1", "s")
        book.active["F2"] = 0.5
        book.save(path)
    else:
        assert ",'=1+1\n" in path.read_text()
        path.write_text(path.read_text().strip() + "0.5")
    study.tell_table(path)
    assert study.train_Y.tolist() == [[0.5]]


@pytest.mark.parametrize("size", [2**28, 2**31])
def test_a_huge_file_is_refused_at_once(asked, tmp_path, size):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.truncate(size)
    with pytest.raises(ValueError, match="limit"):
        asked[0].tell_table(path)


@pytest.mark.parametrize("header", ["x y z\n", ""])
def test_a_survey_that_lacks_a_column_is_refused_though_its_rows_are_numbered(tmp_path, header):
    (path := tmp_path / "survey.csv").write_text(header + "1 5 6 7\n2 5 6 8\n3 5 6 9\n")
    with pytest.raises(ValueError, match="ulos"):
        read_survey(path)


def test_a_table_of_too_many_runs_is_refused(asked, tmp_path):
    (path := tmp_path / "logger.csv").write_text("stress,sag\n" + "1,2\n" * 10_001)
    with pytest.raises(ValueError, match="limit of 10,000 rows"):
        asked[0].tell_table(path)


def test_the_home_folder_is_found(asked, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert asked[0].ask_table(1, "~/runs.csv")["run"].tolist() == [1, 2, 3, 4, 5]
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 5


def test_an_empty_file_is_called_empty_and_may_be_replaced(asked, tmp_path):
    (path := tmp_path / "empty.csv").write_text("\n")
    with pytest.raises(ValueError, match="is empty"):
        asked[0].tell_table(path)
    assert len(asked[0].ask_table(1, path)) == 1


@pytest.mark.parametrize("label", ["Mean", None])
def test_a_row_of_means_is_not_a_run(asked, label):
    study, table = asked
    means = table.mean().to_frame().T.assign(run=label)
    assert study.tell_table(pd.concat([table, means])) == 4


@pytest.mark.parametrize(
    ("status", "sag", "expected"),
    [
        ("Crashed", 0.0, "crashed"),
        ("solver diverged", "#NUM!", "crashed"),
        ("timed out", 9.0, "crashed"),
        ("failed", 0.0, "crashed"),
        ("no error", 1.0, "passed"),
        ("failed", 9.0, "failed"),
    ],
)
def test_a_status_marks_a_crash_whatever_the_outputs(asked, status, sag, expected):
    study, table = asked
    study.tell_table(table[:1].assign(status=status, stress=1.0, sag=sag))
    assert study.to_frame()["status"][0] == expected


def test_a_status_of_failed_that_may_mean_either_is_refused(asked):
    study, table = asked
    with pytest.raises(ValueError, match="crash or a broken limit"):
        study.tell_table(table[:2].assign(status=["ok", "failed"], sag=9.0))


def test_a_studys_frame_is_old_data_under_other_limits(asked):
    study, table = asked
    study.tell_table(table.assign(sag=[1.0, "crashed", 9.0, 9.0], stress=1.0))
    other = Study(plate(specs={"stress": (None, 100.0), "sag": (None, 20.0)}))
    other.tell_table(study.to_frame().drop(columns="run"))
    assert other.to_frame()["status"].tolist() == ["passed", "crashed", "passed", "passed"]


def test_rounding_is_judged_on_an_inputs_own_scale(tmp_path):
    problem = QSIProblem.define(
        design={"R": Design(1e2, 1e6, log=True)},
        uncertain={"C": laws.lognormal(mean=1e-9, cov=0.1)},
        specs={"delay": (None, 5e-7)},
        alpha=0.01,
    )
    study = Study(problem, seed=0)
    table = study.ask_table(12, tmp_path / "runs.csv").assign(delay=1e-7)
    least = table.nsmallest(1, "R")
    moved = least.assign(R=least["R"].round() + 801)
    with pytest.raises(ValueError, match="was asked at"):
        study.tell_table(moved)
    study.tell_table(moved.drop(columns="run"))
    assert (study.train_X[0, 0].item(), len(study.pending_X)) == (moved["R"].item(), 12)
    assert study.tell_table(table.assign(R=table["R"].map("{:.1e}".format))) == 12


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_remarks_are_kept_with_their_run_or_carried_over(asked, tmp_path, name):
    (study, table), path = asked, tmp_path / name
    table.loc[1:, ["stress", "sag"]] = None
    table["note"] = ["rig A", "-5 mm shim", None, "gauge 2"]
    (table.to_csv if name.endswith("csv") else table.to_excel)(path)
    study.tell_table(path)
    study.ask_table(1, path)
    assert study.to_frame()["note"][0] == "rig A"
    assert study.ask_table(1, path)["note"].dropna().tolist() == ["-5 mm shim", "gauge 2"]
    assert name.endswith("xlsx") or ",'-5 mm shim" in path.read_text()


@pytest.mark.parametrize(
    "edit",
    [
        lambda sheet: sheet.cell(2, 6, "=AVERAGE(211.1,211.9)"),
        lambda sheet: sheet.cell(2, 6, 211.5),
        lambda sheet: sheet.cell(2, 4, 1.0),
        lambda sheet: sheet.cell(2, 10, "a remark under no heading"),
        lambda sheet: sheet.append([None, 2.0, 4, 500.0]),
        lambda sheet: sheet.append(["Ask Ann about the rig"]),
        lambda sheet: (sheet.insert_rows(1), sheet.cell(1, 1, "March")),
        lambda sheet: sheet.parent.create_sheet("Notes").append(["Calibrated on Monday"]),
        lambda sheet: setattr(sheet["A2"], "comment", Comment("Do this one first", "Ann")),
    ],
)
def test_nothing_that_was_typed_is_erased(tmp_path, edit):
    study, path = Study(plate(), seed=0), tmp_path / "runs.xlsx"
    study.ask_table(2, path)
    book = openpyxl.load_workbook(path)
    edit(book.active)
    book.save(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        study.ask_table(1, path)
    assert (path.read_bytes(), len(study.pending_X)) == (before, 2)


def test_a_formula_without_a_value_is_not_an_empty_cell(asked, tmp_path):
    (study, table), path = asked, tmp_path / "runs.xlsx"
    table.assign(sag="=1+1").to_excel(path, index=False, engine="openpyxl")
    with pytest.raises(ValueError, match=r"'sag'.*formula"):
        study.tell_table(path)


@pytest.mark.parametrize(
    ("status", "result", "expected"),
    [
        ("0 errors", 9.0, "failed"),
        ("error-free", 9.0, "failed"),
        ("COMPLETED", 1.0, "passed"),
        ("OUT_OF_MEMORY", 0.0, "crashed"),
        ("did not converge", 0.0, "crashed"),
        ("CANCELLED by 1001", None, "pending"),
        *((word, 0.0, None) for word in ("cancelled", "ok, mesh error 2%", "crashed: no", 137)),
        ("licence lost", None, None),
    ],
)
def test_a_status_is_understood_as_a_whole_or_refused(asked, status, result, expected):
    study, table = asked
    table = table[:1].assign(status=status, stress=result, sag=result)
    if expected is None:
        with pytest.raises(ValueError, match=r"row 1.*'status'"):
            study.tell_table(table)
    else:
        study.tell_table(table)
    assert study.to_frame()["status"][0] == (expected or "pending")


@pytest.mark.parametrize("part", ["xl/", "xl/worksheets/"])
def test_a_workbook_that_cannot_be_read_is_not_replaced(asked, tmp_path, part):
    (study, table), path = asked, tmp_path / "runs.xlsx"
    table.to_excel(plain := tmp_path / "plain.xlsx", index=False)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            xml = old.read(name)
            unknown = xml.replace(b"spreadsheetml/2006/main", b"spreadsheetml/unknown")
            new.writestr(name, unknown if name.startswith(part) else xml)
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        study.ask_table(1, path)
    assert path.read_bytes() == before


def test_results_saved_while_runs_are_chosen_are_not_replaced(asked, tmp_path, monkeypatch):
    (study, table), path = asked, tmp_path / "runs.csv"
    ask = Study.ask

    def slow_ask(*args, **keywords):
        table.to_csv(path, index=False)
        return ask(*args, **keywords)

    monkeypatch.setattr(Study, "ask", slow_ask)
    with pytest.raises(FileExistsError):
        study.ask_table(1, path)
    assert study.tell_table(path) == 4


def test_booleans_and_labels_of_two_words_in_an_aligned_table(tmp_path):
    problem = QSIProblem.define(
        {"fins": Design(values=[False, True]), "alloy": Design(values=["S355", "cast iron"])},
        {"wind load": [1.5, 2.5, 3.5], "icy": [True, False, True]},
        specs={"leaks": (None, 0.5)},
        alpha=0.5,
    )
    (path := tmp_path / "old.txt").write_text(
        "fins   alloy      wind load  icy    leaks\n"
        "TRUE   cast iron  1.5        True   True\n"
        "FALSE  S355       2.5        False  False\n"
    )
    study = Study(problem, seed=0)
    study.tell_table(path)
    assert study.train_X.tolist() == [[1, 1, 1.5, 1], [0, 0, 2.5, 0]]
    assert study.train_Y.tolist() == [[1], [0]]


def test_false_alone_is_not_a_result_of_zero(asked):
    with pytest.raises(ValueError, match="'False' is not a number"):
        asked[0].tell_table(asked[1].assign(sag=False))


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ("run", "status", "reason"),
        ("reason", "run", "status"),
        ("qsi_run", "Run", "seed"),
        ("Seed", "qsi_status", "Status"),
        ("status [m]", "run (s)", "seed [kg]"),
        ("id", "mean", "notes"),
        ("crashed", "failed", "error"),
    ],
)
def test_the_users_names_never_collide_with_ours(tmp_path, names, stochastic):
    x, s, y = names
    problem = QSIProblem.define(
        {x: (1, 2)},
        {s: laws.normal(3, 0.1)},
        specs={y: (None, 5)},
        alpha=0.1,
        stochastic=stochastic,
    )
    study, path = Study(problem, seed=0), tmp_path / "runs.csv"
    table = study.ask_table(3, path)
    table.assign(**{y: [4.5, 5.5, "crashed"]}).to_csv(path, index=False)
    assert study.tell_table(path) == 3
    assert len(study.ask_table(1, path)) == 1
    frame = study.to_frame()
    assert frame.columns.is_unique
    assert frame[[x, s]][:3].equals(table[[x, s]])
    assert frame.iloc[:, 4].tolist() == ["passed", "failed", "crashed", "pending"]
    other = Study(problem, seed=1)
    assert other.tell_table(frame.iloc[:, 1:]) == 3
    assert other.train_Y.tolist() == [[4.5], [5.5]]
