"""A table's file, as people save it."""

import zipfile

import pytest

import ocp
from ocp.inputs import limits
from ocp.inputs.csv_columns import read_columns
from ocp.runs.journal import fingerprint
from ocp.runs.reader import read_scenario

PLAIN = "hour,price\n0,32.5\n1,1036\n2.5,-7\n"
SAME = {
    "plain": PLAIN.encode(),
    "semicolons": b"hour;price\r\n0;32,5\r\n1;1036\r\n2,5;-7\r\n",
    "thousands": b"hour;price\n0;32,5\n1;1.036\n2,5;-7\n",
    "spaced thousands": "hour;price\n0;32,5\n1;1\u202f036\n2,5;\u22127\n".encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "aligned": PLAIN.replace(",", "   ").encode(),
    "a mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "a title": f"sep=,\nPrices; by the hour, in EUR\n\n{PLAIN}".encode(),
    "blank rows": PLAIN.replace("\n", "\n,\n\n").encode(),
    "letter case": PLAIN.replace("hour,price", " Hour , PRICE").encode(),
    "quotes": b'"hour","price"\n"0","32.5"\n"1","1,036"\n"2.5","-7"\n',
    "quoted commas": b'hour,price\n0,"32,5"\n1,1036\n"2,5",-7\n',
    "other columns": b"note,price,hour,\nlow,32.5,0,\n,1036,1,\n,-7,2.5\n",
    "ids": b"id,hour,price\n#1,0,32.5\n#b,1,1036\n#N/A,2.5,-7\n",
    "ids between tabs": b"id\thour\tprice\n#\t0\t32.5\n#2\t1\t1036\n3\t2.5\t-7\n",
    "comments": b"# EUR\nhour,price\n# a remark\n0,32.5\n#so, so\n1,1036\n####\n2.5,-7\n",
    "a row commented out": b"hour,price\n0,32.5\n# 0.5,99\n1,1036\n2.5,-7\n",
    "quotes in comments": b'hour,price\n0,32.5\n# a,"b\n1,1036\n# c"\n2.5,-7\n',
    "comments between spaces": b"hour price \n0 32.5\n# since 2024\n 1 1036  \n2.5 -7\n",
    "numpy": b"# hour price load\n0 32.5 1\n1 1036 1\n2.5 -7 1\n",
    "a column called #": b"# hour price\n1 0 32.5\n2 1 1036\n3 2.5 -7\n",
    "notes of two lines": b'hour,price,"a\nnote"\n0,32.5,"at\n12, High St"\n1,1036,5" pipe\n2.5,-7',
    "such a note first": b'note,hour,price\n"a\n# b",0,32.5\n,1,1036\n,2.5,-7\n',
}
REFUSED = {
    "hour,cost\n0,1\n": ":1: unknown column 'price'; expected one of hour, cost",
    "Title\nhour;prices\n0;1\n": ":2: unknown column 'price'; did you mean 'prices'",
    "hour,price\n0,1\n\n1,\n": ":4: there is a gap in the column 'price'",
    "hour,price\n0,1\n1\n": ":3: there is a gap",
    "hour,price\n0,1\n1,n/a\n": ":3: 'n/a' is not a number",
    "hour,price\n0,1\n1,nan\n": ":3: 'nan' is not a number",
    "hour,price\n0,1\n1,2\n0,3\n": ":4: hour = 0 repeats line 2",
    "hour,price\n0,1,5\n": ":2: this row has 3 cells, and the header 2; is there a decimal comma",
    "hour;price\n0;1.036\n1;2\n": ":2: 1.036 may have decimals or thousands",
    "hour;price\n0;1,5\n1;2.5\n": ":3: '2.5' is not a number with ','",
    "hour,price,Price\n0,1,2\n": ":1: two columns are called 'price'",
    "hour,price\n": ":1: there are no rows",
    "price,hour\n3,0\n#N/A,1\n1,2\n": ":3: '#N/A' is not a number",
    "price,hour\n3,0\n#DIV/0!,#REF!\n1,2\n": ":3: '#REF!' is not a number",
    "price,hour\n3,0\n####,1\n1,2\n": ":3: '####' is not a number",
    "price,hour\n3,0\n#N/A\n1,2\n": ":3: there is a gap",
    "id,hour,price\n#1,0,3\n#2,,\n#3,2,1\n": ":3: there is a gap",
    "id,hour,price\na,0,3\n# b,1,2\nc,2,1\n": ":3: this may be a row or a comment",
    'hour,price,note\n0,3,ok\n1,2,"big\n2,1,ok\n': ":3: a quote opens here and is never closed",
    'hour,price,"note\n0,3,ok\n1,2,ok\n': ":1: a quote opens here and is never closed",
    'hour,price,note\n0,3,"\n1,2,"\n2,1,ok\n': ":2: a quote opens here and takes in the rows up",
    'hour,price,note\n0,3,"a\n1,2,"b"\n2,1,c\n': ":2: a quote opens here and takes in",
    'note,hour,price\n"a,0,3\nb",1,2\nc,2,1\n': ":2: a quote opens here and takes in",
    'hour,price,"note\n0,3,a"\n1,2,b\n2,1,c\n': ":1: a quote opens here and takes in",
    "hour price load\n0 5 3\n1   2\n2 7 1\n": ":3: this row has 2 cells, and the header 3; spaces",
    "hour price load\n0 5 3\n1   2 \n2 7 1\n": ":3: this row has 2 cells",
    "0,3\nhour,price\n1,2\n2,1\n": ":1: this row is above the header on line 2",
    "id,hour,price\na,1,3\nb,2,2\nTotal,3,5\n": ":4: this row is a total",
    "": ":1: it is empty",
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "prices.csv"


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_table(form, file):
    file.write_bytes(SAME[form])
    assert read_columns(file, ["hour", "price"]).values == [[0, 1, 2.5], [32.5, 1036, -7]]


@pytest.mark.parametrize("text", REFUSED)
def test_a_fault_has_its_file_and_line(text, file):
    file.write_text(text)
    with pytest.raises(ocp.InputError) as caught:
        ocp.Problem().table("price", "hour", "price", file=file)
    assert str(caught.value).startswith(f"{file}{REFUSED[text]}")


def test_an_open_quote_is_found_in_a_long_file(file):
    file.write_text('hour,price,note\n0,1,"big\n' + "".join(f"{k},1,a\n" for k in range(1, 30_000)))
    with pytest.raises(ocp.InputError, match=":2: a quote opens here"):
        read_columns(file, ["hour", "price"])


@pytest.mark.parametrize("kind", ["xlsx", "ods", "xls"])
def test_a_workbook_is_named_whatever_its_file_is_called(kind, file):
    members = {
        "xlsx": {"[Content_Types].xml": "<Types/>", "xl/workbook.xml": "<workbook/>"},
        "ods": {"mimetype": "application/vnd.oasis.opendocument.spreadsheet"},
    }
    file.write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(500))
    if kind in members:
        with zipfile.ZipFile(file, "w") as archive:
            for name, text in members[kind].items():
                archive.writestr(name, text)
    with pytest.raises(ocp.InputError, match=r"workbook.*save the sheet as CSV"):
        read_columns(file, ["hour", "price"])


def test_too_many_rows_are_refused(file, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 2)
    file.write_text(PLAIN)
    with pytest.raises(ocp.InputError, match=":4: the table is over the limit of 2 rows"):
        read_columns(file, ["hour", "price"])


def test_two_variables_come_in_any_order_and_need_every_pair(file):
    file.write_text("a,b,z\n1,0,3\n0,0,1\n0,2,5\n1,2,9\n")
    table = ocp.Problem().table("f", "a", "b", "z", file=file)
    assert float(table(0.5, 1)) == pytest.approx(4.5)
    file.write_text("a,b,z\n1,0,3\n0,0,1\n0,2,5\n")
    with pytest.raises(ocp.InputError, match="no row has a = 1, b = 2"):
        ocp.Problem().table("f", "a", "b", "z", file=file)


def test_a_changed_file_is_another_sweep(file):
    scenario = file.with_name("case.yaml")
    scenario.write_text("""
problem:
  tables: {price: {file: prices.csv, x: hour, y: price}}
  states: {x: {initial: 0, rate: price(t)}}
  time: {final: 1}
  minimize: {terminal: x}
""")
    found = []
    for data in (SAME["plain"], SAME["semicolons"], SAME["plain"].replace(b"-7", b"-8")):
        file.write_bytes(data)
        found.append(fingerprint(read_scenario(scenario)))
    assert found[0] == found[1] != found[2]
