import numpy as np
import openpyxl
import pandas as pd
import pytest

from botorch_qsi import read_scenarios
from botorch_qsi.tables.cells import rounding
from botorch_qsi.tables.table import read_table

TRUTH = {"load": [40502.9, 39471.6, 42561.7], "temp": [-18.25, 2.81, 7.5]}
NAMED_OR_NOT = pytest.mark.parametrize("names", [(), ("load", "temp")])


def rows(form):
    return "".join(
        form.format(i + 1, *row) + "\n" for i, row in enumerate(zip(*TRUTH.values(), strict=True))
    )


PLAIN = rows("{1},{2}")


def read(path, names=()):
    return {k: v.tolist() for k, v in read_scenarios(path, names or None).items()}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, content in sheets.items():
            sheet = book.create_sheet(name)
            for row in content:
                sheet.append(row)
        book.save(path := tmp_path / "table.xlsx")
        return path

    return save


@NAMED_OR_NOT
@pytest.mark.parametrize(
    "text",
    [
        *(
            f"load,temp\n{units}\n{PLAIN}"
            for units in ("[N],[degC]", "N,K", "kN/m²,°C", "[-],[-]", "N,1", "-,-")
        ),
        "# load,temp\n" + PLAIN,
        "# limits, 250, 300\n\nload,temp\n" + PLAIN + "# repeated on days 3, 4\n",
        "load [N] temp [K]\n" + rows("{1} {2}"),
        "# made on 3 March\n# load temp\n" + rows("{1} {2}") + "# end of day 1\n",
        "#,load,temp\n" + rows("{0},{1},{2}"),
        "# load temp\n" + rows("{0} {1} {2}"),
        "specimen,load,temp\n" + rows("#{0},{1},{2}"),
        "id,date,load,temp,operator\n" + rows("{0}.0,1.{0}.2024,{1},{2},A; B; C"),
        "load,temp,remarks\n" + rows('{1},{2},"gauge\n#{0} slipped\n"'),
        "load,temp,remarks\n" + rows('{1},{2},a 5" pipe, twice'),
        "load,temp\n" + rows("{1},{2},"),
        "load;temp\n" + rows("{1};{2};{0}").replace(".", ","),
        "load,temp,\n" + rows("{1},{2},{0}"),
        '"load","temp"\n' + rows('"{0}",{1},{2}'),
        "Rig,2\nOperator,Ann\n\nload,temp\n" + PLAIN,
        "Wind tunnel, March\nload,temp\n" + PLAIN + "\nExported by the logger\n",
        "load,temp\n" + PLAIN.replace("\n", "\nload,temp\n# a pause, for lunch\n", 1),
        "| load | temp |\n| --- | ---: |\n" + rows("| {1} | {2} |"),
        "id,load,temp\n" + rows("{0},{1},{2}") + "Mean,40845,-2.6\nMax,42561.7,7.5\nSt. dev.,9,9\n",
        "id,load,temp\n" + rows("S{0},{1},{2}") + ",40845.4,-2.65\n",
        "id,load,temp\n" + rows("{0},{1},{2}") + "Keskiarvo,40845.4,-2.65\n",
        "load,temp,note\n" + rows("{1},{2},") + "40845.4,-2.65,average\n",
        "load,temp,note\n" + rows("{1},{2},").removesuffix("\n") + "average\n",
        "soil,load,temp\n" + rows("average,{1},{2}"),
        "case,load,temp\n" + rows("S{0},{1},{2}").replace("S3", "max"),
    ],
)
def test_ordinary_files_read_like_clean_ones(saved, text, names):
    assert read(saved(text), names) == TRUTH


@NAMED_OR_NOT
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("\ufeff \n,,\n", "is empty"),
        *((f"load;temp\n{cell};1,5\n2;3\n4;5\n", "row 2") for cell in ("#NV", "####", "#1", "")),
        ("load,temp\n#NV,#NV\n" + PLAIN, "row 2"),
        ("load,temp\n" + PLAIN + "#N/A,#N/A\n", "row 5"),
        ("load,temp\n" + rows("{1} N,{2}"), "row 2.*'load'"),
        ("load,temp\n" + rows("{1},"), "row 2.*'temp'"),
        ("load,temp\n" + rows("{1},{2}").replace(".", ","), "4 cells under 2"),
        ("load,temp\n40503,18.2,291.35\n39472,22.8,295.95\n", "3 cells under 2"),
        ("site,load,temp\n" + rows("S{0},{1},{2},9"), "4 cells under 3"),
        ("load,temp,note\n" + rows('{1},{2},"'), "quotation mark"),
        ('load,temp,note\n1,2,"open\n3,4,\n', "quotation mark"),
        ('load,temp,note\n240.5,171.2,"1,2"\n36.1,"1,052",3\n', "thousands"),
        ("load;temp\n41.250;12\n980;13\n", "thousands"),
        ("load,temp\n" + PLAIN + "300 36000\n", "row 5"),
        ("load,temp\n300;36000\n" + PLAIN, "row 2"),
        ("load;temp\n41.250;1,5\n980;2,5\n", "thousands"),
        ("id,load,temp\na,1,2\nMean,7,7\nb,3,4\n", "row 3.*summary"),
    ],
)
def test_what_cannot_be_accounted_for_is_named(saved, text, words, names):
    with pytest.raises(ValueError, match=words):
        read(saved(text), names)


def test_data_above_the_header_are_not_a_title(saved):
    with pytest.raises(ValueError, match=r"row 1.*above the header"):
        read(saved("1,2\nload,temp\n" + PLAIN), list(TRUTH))


def test_unknown_units_never_become_the_names(saved):
    path = saved("load,temp\nstone,rankine\n" + PLAIN)
    assert read(path, list(TRUTH)) == TRUTH
    with pytest.raises(ValueError, match="units"):
        read(path)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('a\n"1,052"\n"2,052.5"\n', [1052, 2052.5]),
        ("a;b\n1.052;1\n2.052,5;1\n", [1052, 2052.5]),
        ("a\n1,052\n2,5\n", [1.052, 2.5]),
        ("a\n1.052\n2\n", [1.052, 2]),
        ("a\n1 052,5\n1D-2\n", [1052.5, 0.01]),
    ],
)
def test_a_column_settles_its_own_marks(saved, text, values):
    assert read(saved(text))["a"] == values


@NAMED_OR_NOT
def test_a_workbook_with_a_scratch_column_and_a_sheet_of_notes(workbook, names):
    data = [[load, temp, temp + 273.15] for load, temp in zip(*TRUTH.values(), strict=True)]
    notes = [["Author", "Ann"], ["Revision", 2], ["Year", 2024]]
    assert read(workbook(Notes=notes, Data=[list(TRUTH), *data]), names) == TRUTH
    with pytest.raises(ValueError, match="several sheets"):
        read(workbook(March=[list(TRUTH), *data], April=[list(TRUTH), *data]), names)


def test_names_that_look_like_numbers_read_as_text(saved, workbook):
    content = [["alloy", "y"], ["S355", 1], [6061.0, 2], ["007", 3]]
    frame = pd.DataFrame(content[1:], columns=content[0])
    for source in (frame, workbook(Data=content), saved("alloy,y\nS355,1\n6061,2\n007,3\n")):
        table = read_table(source, ["alloy", "y"])
        assert [table.text(row, 0) for row in range(len(table))] == ["S355", "6061", "007"]


@pytest.mark.parametrize(
    ("separator", "decimal"), [(",", "."), (";", ","), (" ", "."), (", ", ".")]
)
def test_a_long_table_is_read_to_the_last_bit(saved, separator, decimal):
    values = np.random.default_rng(0).lognormal(0, 20, (3000, 2))
    frame = pd.DataFrame(values, columns=["a", "b"]).assign(operator="Ann")
    lines = frame.to_csv(sep="|", decimal=decimal, index=False).replace("|", separator).split("\n")
    lines[2000:2000] = ["# a pause", lines[0]]
    assert read(saved("\n".join(lines))) == frame[["a", "b"]].to_dict("list")
    lines[2500] = separator.join(["#NV", "1", "Ann"])
    with pytest.raises(ValueError, match=r"row 2501.*'#NV'"):
        read(saved("\n".join(lines)))


def test_a_table_past_its_limit_is_refused_and_blank_rows_do_not_count(saved, workbook):
    assert len(read_table(saved("a,b\n" + "1,2\n" * 5 + ",\n" * 500), (), max_rows=5)) == 5
    for size in (6, 500):
        content = [["a", "b"], *[[1, 2]] * size]
        for source in (saved("a,b\n" + "1,2\n" * size), workbook(Data=content)):
            with pytest.raises(ValueError, match="limit of 5 rows"):
                read_table(source, (), max_rows=5)
    for source in (saved("a," * 300 + "\n" + "1," * 300), workbook(Data=[["a"] * 300])):
        with pytest.raises(ValueError, match="limit of 256 columns"):
            read_table(source, ())


@pytest.mark.parametrize(
    ("written", "half"),
    [("906", 0.5), ("120.0", 0.05), ("41000", 500), ("100", 5), ("1.5e-9", 5e-11), ("0", 0.5)],
)
def test_rounding_goes_by_the_digits_written(written, half):
    assert rounding(written) == pytest.approx(half, rel=0.01, abs=0)


def test_a_doubtful_mark_late_in_a_long_table_is_refused(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("load;temp\n" + "905;12\n" * 1500 + "1.052;13\n")
    with pytest.raises(ValueError, match="thousands or decimals"):
        read(path)
