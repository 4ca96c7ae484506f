import math

import pytest

from sensemble.errors import InputError
from sensemble.tables.fields import parse_number
from sensemble.tables.table import open_table

BODY = "0,1234.5\n1,-2.25\n2,3\n"
VALUES = [[0, 1234.5], [1, -2.25], [2, 3]]


@pytest.fixture
def read(tmp_path):
    def parse(text, **options):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        table = open_table(path, lambda fields: "time" in fields, **options)
        return table.header, [[table.number(row, c) for c in (0, 1)] for row in table.rows()]

    return parse


@pytest.mark.parametrize(
    "text",
    [
        "time,level\n" + BODY,
        "Run 3; north, side\n\ntime,level\n" + BODY,
        "Exported,2024-01-01\nRows,3\ntime,level\n" + BODY,
        "group,group\ntime,level\ns,V\n" + BODY,
        "# made by a script\n# time,level\n" + BODY,
        "```\ntime,level\n" + BODY + "```\n",
        "time,level,\n0,1234.5,\n\n  \n1,-2.25,\n2,3,\n,,\n",
        '"time", "level"\n"0", "1,234.5"\n"1", "−2.25"\n"2", "3"',
        "sep=;\ntime;level\n0;1.234,5\n1;-2,25\n2;3\n",
        "time\tlevel\n0\t1\xa0234,5\n1\t-2,25\n2\t3\n",
        "time  level\n 0 1234,5\n 1   -2,25\n 2\t3\n",
    ],
)
def test_ordinary_savings_give_the_same_table(read, text):
    assert read(text) == (("time", "level"), VALUES)


def test_a_header_is_optional_and_may_have_any_names(read):
    assert read(BODY) == ((), VALUES)
    assert read("A title\n" + BODY) == ((), VALUES)
    assert read("a,b\n[s],[V]\n" + BODY) == (("a", "b"), VALUES)


def test_semicolons_in_a_column_of_remarks_are_not_the_separator(read):
    assert read("time,level,note\n" + BODY.replace("\n", ",wet; cold\n"))[1] == VALUES


def test_a_bad_first_row_is_refused_rather_than_taken_for_a_header(read):
    with pytest.raises(InputError, match="line 1, column 2: 'about 5'"):
        read("0,about 5\n" + BODY)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_mark_needs_the_option(read, decimal, value):
    text = "time;level\n0;1,234\n1;2,500\n"
    with pytest.raises(InputError, match=r"line 2: .*'1,234'.*set decimal"):
        read(text)
    assert read(text, decimal=decimal)[1][0] == [0, value]


@pytest.mark.parametrize("field", ["", "NaN", "n/a", "#DIV/0!"])
def test_marks_for_a_missing_value_are_nan(field):
    assert math.isnan(parse_number(field, "."))


@pytest.mark.parametrize("field", ["1_0", "10²", "(3.5)", "3.5-", "2 V", "1,5", "1 2"])
def test_what_only_resembles_a_number_is_refused(field):
    with pytest.raises(ValueError, match=r"not a number|decimal mark"):
        parse_number(field, ".")


@pytest.mark.parametrize(("text", "cause"), [("\n# note\n", "empty"), ("time,level\n", "no rows")])
def test_a_table_without_data_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
