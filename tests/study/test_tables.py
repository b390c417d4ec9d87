import openpyxl
import pandas as pd
import pytest
import torch

from botorch_qsi import Study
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


def test_a_huge_file_is_refused_at_once(asked, tmp_path):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**28)
    with pytest.raises(ValueError, match="limit"):
        asked[0].tell_table(path)


@pytest.mark.parametrize("header", ["x y z\n", ""])
def test_a_survey_that_lacks_a_column_is_refused_though_its_rows_are_numbered(tmp_path, header):
    (path := tmp_path / "survey.csv").write_text(header + "1 5 6 7\n2 5 6 8\n3 5 6 9\n")
    with pytest.raises(ValueError, match="ulos"):
        read_survey(path)
