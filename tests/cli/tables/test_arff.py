import datetime
import gzip

import pytest

HEADER = """% A builder's notes, with a comma
@RELATION 'test beams'

@attribute 'free span' REAL % metres
@attribute wood{oak, 'red, dry', "it's"}
@attribute remark string
@attribute cut date "dd/MM/yyyy"
@attribute load integer [0,100]
@data
"""
ROWS = r"""1.234,oak,none,01/02/2024,20
% Second day
?, 'red, dry', 'a \'b\' 5%', "03/02/2024", 14 % cracked

2	"it's"	'?'	?	11
{0 4.5, 2 'x y', 4 8}
{1 ?}, {0.5}
"""


@pytest.mark.parametrize(
    "pack",
    [
        str,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_every_kind_of_attribute_and_row(read, pack):
    table = read(pack(HEADER + ROWS))
    assert table.names == ["free span", "wood", "remark", "cut", "load"]
    assert table.cells.T.to_dict("list") == {
        10: ["1.234", "oak", "none", "2024-02-01", "20"],
        12: ["", "red, dry", "a 'b' 5%", "2024-02-03", "14"],
        14: ["2", "it's", "?", "", "11"],
        15: ["4.5", "oak", "x y", "", "8"],
        16: ["0", "", "", "", "0"],
    }
    assert (table.categorical, table.decimal) == (["wood"], ".")
    assert table.notes == ["ignored the weight of 1 row: line 16"]


@pytest.mark.parametrize("year_field", ["yy", "y"])
def test_short_years_lie_within_80_years_before_now_and_20_after(read, year_field):
    now = datetime.date.today().year
    years = [*range(now - 79, now + 20)]
    rows = [f"7.3.{year % 100:02}" for year in years] + ["?", "7.3.1890"]
    table = read("\n".join([f"@attribute born date d.M.{year_field}", "@data", *rows]))
    assert table.cells["born"].tolist() == [f"{year}-03-07" for year in years] + ["", "1890-03-07"]


def test_a_title_does_not_make_it_pass_for_csv(read):
    assert read("Beams\n" + HEADER + ROWS).cells["load"].tolist() == ["20", "14", "11", "8", "0"]


def test_an_integer_attribute_keeps_its_decimals(read):
    assert read(HEADER + "1,oak,a,?,2.5\n").cells["load"].tolist() == ["2.5"]


REFUSED = {
    "format in line 10: 1,oak": HEADER + "1,oak\n",
    "line 10. Error parsing .1,.oak": HEADER + "1,'oak,a,?,2\n",
    "line 10. Error parsing .{0 1": HEADER + "{0 1\n",
    "format in line 10: .5 1": HEADER + "{5 1}\n",
    "Bad @ATTRIBUTE type, at line 6": HEADER.replace("string", "relational"),
    "ash not found in nominal declaration, at line 10": HEADER + "1,ash,a,?,2\n",
    "ARFF file has no @data": HEADER.replace("@data\n", ROWS),
    "no @data line": HEADER.replace("@data", ""),
    "no rows of data": HEADER,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_line(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])
