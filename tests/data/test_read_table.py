import datetime
import random

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import titrant as tt
from tests.helpers import tank

CLEAN = "time,pH,T\n0,3.25,-1.5\n10,4.125,1250.5\n20,7,0.001\n"
EXPECTED = {"time": [0, 10, 20], "pH": [3.25, 4.125, 7], "T": [-1.5, 1250.5, 0.001]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="run.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tt.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("T\n", "T (°C)\n").encode("cp1252"),
        ("Опыт 5\n" + EUROPEAN).encode("cp1251"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("time,pH,T", " TIME [s] , ph ,t / K"),
        CLEAN.replace("T\n", "T\ns,,°C\n"),
        CLEAN.replace(
            "\n10", "\nadded acid, stirred, waited\n\n,,\n5,probe rinsed,\ntime,pH,T\n10"
        ),
        CLEAN.replace("\n", ",\n") + "Total,14.375,1249\n",
        CLEAN.replace("1250.5", '"1,250.5"').replace("-", "−"),
        CLEAN + "30,7.",
        "Run 7\nOperator,A\nVolume,50\nStarted,2024-01-01,10:00:00\n\n" + CLEAN,
        "# logger 2.1\n# " + CLEAN,
        "sep=;\n" + EUROPEAN.replace("1250,5", "1.250,5"),
        EUROPEAN.replace(";", "\t"),
        'id,time,pH,T,remark\nA,0,3.25,-1.5,"two\nlines"\nB,10,4.125,1250.5,\nC,20,7,1e-3,ok\n',
        ",time,pH,T\n0,0,3.25,-1.5\n1,10,4.125,1250.5\n2,20,7,0.001\n",
    ],
)
def test_each_form_gives_the_numbers_of_the_clean_file(read, content):
    table = read(content, "run.xls")
    assert {name: table[name].tolist() for name in EXPECTED} == EXPECTED


@pytest.mark.parametrize("seed", range(30))
def test_random_tables_in_random_dress_read_back_exactly(read, seed):
    rng, dress = np.random.default_rng(seed), random.Random(seed)
    values = (
        rng.normal(size=(dress.choice([3, 50, 3000]), 4)) * 10.0 ** rng.integers(-3, 5, 4)
    ).round(5)
    values[1:, 1:][rng.random(values[1:, 1:].shape) < 0.05] = np.nan
    delimiter = dress.choice(",;\t")
    mark = dress.choice(".,") if delimiter != "," else "."
    rows = [
        delimiter.join("" if np.isnan(x) else f"{x:.5f}".replace(".", mark) for x in row)
        for row in values
    ]
    for extra in dress.sample(["", "pump on", delimiter * 3], 2):
        rows.insert(dress.randrange(1, len(rows)), extra)
    lines = [
        *dress.choice([[], ["Title", f"Flow{delimiter}5", ""]]),
        delimiter.join("abcd"),
        *rows,
        "",
    ]
    table = read(dress.choice(["\n", "\r\n"]).join(lines).encode(dress.choice(["utf-8", "utf-16"])))
    assert_array_equal(np.column_stack([table[name] for name in "abcd"]), values)


def test_what_was_skipped_is_reported(read):
    table = read("Flask (mL),50\n\ntime,pH (-),who\n0,3,A\npump on\n\n1,#N/A,B\n")
    assert [(entry.line, entry.kind) for entry in table.skipped] == [
        (1, "above the header"),
        (5, "a note"),
        (6, "an empty row"),
    ]
    assert (table.metadata, table.lines.tolist(), table.unit("pH")) == (
        {"Flask (mL)": "50"},
        [4, 7],
        "-",
    )
    assert "lacks 1 of its values, from line 7" in repr(table)
    with pytest.raises(tt.DataError, match="'who' is not numeric: line 4"):
        table["who"]
    assert "seems to count days" in repr(read("date,x\n45323.5,1\n45323.6,2\n"))


@pytest.mark.parametrize(
    ("stamps", "options", "seconds"),
    [
        (["23:59:50", "00:00:00.5", "0:01:00"], {}, [0, 10.5, 70]),
        (["11:59 AM", "12:01 PM", "1:00 pm"], {}, [0, 120, 3660]),
        (["10:15", "10:16"], {"clock": "hh:mm"}, [0, 60]),
        (["10:15.0", "10:16.5"], {}, [0, 1.5]),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"], {}, [0, 60]),
        (["01/02/2024 10:00", "01/02/2024 10:01"], {}, [0, 60]),
        (["12/02/2024 10:00", "13/02/2024 10:00"], {}, [0, 86400]),
        (["01/02/2024", "01/03/2024"], {"dates": "mdy"}, [0, 86400]),
        (["28.02.2024", "01.03.2024"], {}, [0, 172800]),
        (["31 Dec 2023 23:00:00", "1 Jan 2024 01:00:00"], {}, [0, 7200]),
    ],
)
def test_clock_times_and_dates_become_seconds(read, stamps, options, seconds):
    assert (
        read("when,x\n" + "".join(f"{stamp},1\n" for stamp in stamps), **options)["when"].tolist()
        == seconds
    )


def test_a_date_column_joins_the_clock_beside_it(read):
    assert read("date,time\n2024-01-01,10:00:00\n2024-01-03,11:00:00\n")["time"].tolist() == [
        0,
        176400,
    ]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("data")
    for row in (
        ["Batch 7"],
        [],
        ["when", "pH"],
        [datetime.datetime(2024, 1, 1), 1.234],
        ["stirred"],
        [datetime.datetime(2024, 1, 2), 7],
    ):
        sheet.append(row)
    book.save(tmp_path / "run.xlsx")
    assert {k: v.tolist() for k, v in tt.read_table(tmp_path / "run.xlsx").items()} == {
        "when": [0, 86400],
        "pH": [1.234, 7],
    }
    book.copy_worksheet(sheet)
    book.save(tmp_path / "run.xlsx")
    with pytest.raises(tt.DataError, match="Say which, with sheet"):
        tt.read_table(tmp_path / "run.xlsx")
    assert tt.read_table(tmp_path / "run.xlsx", sheet="data").lines.tolist() == [4, 6]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            "t\tm\n0\t1,234\n1\t2,345\n",
            "line 2, '1,234' under 'm' could be a decimal or in the thousands",
        ),
        ("t;m\n0,5;1.234\n1,5;2.345\n", "line 2, '1.234'.*could be"),
        ("t;m\n0;1,5\n1;2.5\n", "line 2.*decimal comma, but others"),
        ("t,m\n0,1\n1,2,5\n", "line 3 has 3 cells"),
        ("t,m\n0,1,5\n1,2,5\n", "line 2 has 3 cells"),
        ("t,m\n0,1\n1,1O\n2,3\n", "line 3, '1O' under 'm' is not a finite number"),
        ("t,m\n0,1\n1,1_0\n2,3\n", "'1_0'"),
        ("t,m\n10:15,1\n10:16,2\n", "line 2.*hh:mm or mm:ss"),
        ("t,m\n01/02/2024,1\n01/03/2024,2\n", "line 3.*day or the month first"),
        ("t,m\n2024-02-30,1\n", "is not a date"),
        ("t,m\n0,1\nm,t\n5,2\n", "line 3 seems to head a second table"),
        ('t,m\n0,1\n"oops\n1,2\n2,3\n', "line 3.*quote"),
        ("t,m\n", "no rows of numbers"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0....", "old binary"),
        (b"PK\x03\x04 cut off", "not a whole"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(read, content, words):
    with pytest.raises(tt.DataError, match=words):
        read(content)


def test_options_settle_what_is_unclear(read):
    assert [read("t\tm\n0\t1,234\n", decimal=mark)["m"][0] for mark in ",."] == [1.234, 1234]
    assert np.isnan(read("t,m\n0,OVER\n1,-999\n2,3\n", missing=["over", "-999"])["m"]).tolist() == [
        True,
        True,
        False,
    ]
    assert read("m\n1,5\n2,5\n", delimiter=";")["m"].tolist() == [1.5, 2.5]


def test_names_that_differ_only_in_case_or_unit_stay_apart(read):
    table = read("t,T,p (bar),p (psi)\n1,2,3,4\n")
    assert [table[name][0] for name in ("t", "T", "P (PSI)")] == [1, 2, 4]
    with pytest.raises(tt.DataError, match="could be the columns 3"):
        table["p"]


def test_past_the_size_limit_the_file_is_not_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(tt.DataError, match="limit is 200 MB"):
        tt.read_table(tmp_path / "huge.csv")


def test_our_own_csv_reads_back(tmp_path):
    m = tank()
    m.equation(m.variable("=c", size=2), m["h"])
    r = tt.simulate(m, np.linspace(0, 1, 5))
    table = tt.read_table(r.to_csv(tmp_path / "run.csv"))
    assert table.names == ["t", *r.names]
    assert_array_equal(table["=c[1]"], r["h"])


def test_real_lab_files(measured_files):
    rain, gran = (
        tt.read_table(measured_files / "acid_rain_cstr" / name)
        for name in ("Acid_Rain.tsv", "Gran.tsv")
    )
    assert [entry.line for entry in rain.skipped] == [53, 420]
    assert (rain["ph probe"].size, rain["ph probe"][0]) == (1758, 7.7893276215)
    assert gran["titrant volume"].tolist() == [0, 0.1, 0.2, 0.275, 0.35, 0.425]
    assert float(gran.metadata["Sample Volume (ml)"]) == 50
