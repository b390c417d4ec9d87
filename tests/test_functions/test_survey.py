import pytest

from botorch_qsi.test_functions import Volcano
from botorch_qsi.test_functions.survey import read_survey

CLEAN = '"x" "y" "z" "ulos"\n"1" 366000.5 7650000 2000 0.01\n"2" 365000 7651000 900 -2e-3\n'
STATIONS = [[366000.5, 7650000, 2000, 0.01], [365000, 7651000, 900, -0.002]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(" ", "\t").encode("utf-16"),
        CLEAN.replace(" ", ",").encode() + b",,,\n\n",
        CLEAN.replace(" ", ";").replace(".", ",").encode(),
        b"ulos,z,y,x\n0.01,2000,7650000,366000.5\n-0.002,900,7651000,365000",
    ],
)
def test_files_as_users_save_them_read_alike(tmp_path, content):
    (tmp_path / "survey.csv").write_bytes(content)
    assert read_survey(tmp_path / "survey.csv").tolist() == STATIONS


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "no station"), (CLEAN + "3 1 2 3 NaN", "line 4"), (CLEAN + "1 2", "line 4")],
)
def test_a_damaged_file_says_where(tmp_path, text, cause):
    (tmp_path / "survey.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        Volcano(tmp_path / "survey.csv")


@pytest.mark.parametrize(
    "text",
    ["ulos,x,y,z,note\n4,1,2,3,checked\n", '"""x"" ""y"" ""z"" ""ulos"""\n"""a"" 1 2 3 4"\n'],
)
def test_other_columns_and_lines_quoted_whole(tmp_path, text):
    (path := tmp_path / "survey.csv").write_text(text)
    assert read_survey(path).tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!"])
def test_a_spreadsheet_error_is_not_a_comment(tmp_path, error):
    (path := tmp_path / "survey.csv").write_text(f"{error},2,3,4\n1,2,3,4\n")
    with pytest.raises(ValueError, match="line 1"):
        read_survey(path)
