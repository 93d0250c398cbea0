import pickle

import numpy as np
import pandas as pd
import pytest

from examples import own_file

CSV = "size,höhe,kind\n1.5,2,a\n-3,4e2,b\n"
LIBSVM = "+1 1:1.5 2:2\n-1 1:-3 2:4e2\n"
VALUES = [[1.5, 2], [-3, 400]]


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / "data")

    return write


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (CSV, []),
        (CSV.encode("utf-8-sig"), []),
        (CSV.encode("utf-16"), []),
        (CSV.encode("cp1252"), ["--encoding", "cp1252"]),
        (CSV.replace("\n", "\r"), []),
        (CSV.replace("-", "\N{MINUS SIGN}"), []),
        (CSV.replace("\n", ",\r\n,,,\r\n"), []),
        (CSV.replace(",", " \t "), []),
        (CSV.replace(",", ";").replace(".", ","), ["--decimal", ","]),
        ("Survey\n" + CSV, ["--skip", "1"]),
        ("Survey\n" + CSV, []),
        ("Survey of kind,,\nMade:,2024-01-31 10:30,\n,,\n" + CSV, ["--skip", "2"]),
        ("Survey\nBy: us, today\nRows: 2\n\n" + CSV, []),
        ("sep=:\n" + CSV.replace(",", ":"), []),
        (CSV.replace("kind", "KIND"), []),
        (CSV.replace(",", ";").replace(".", ","), []),
        ("size,höhe,kind,notes\n1.5,2,a,\n-3,4e2,b,\n", []),
        ("size,höhe,kind\n1.5,2,a,\n-3,4e2,b,\n", []),
        ("at,size,höhe,kind\n2024-01-31 10:30,1.5,2,a\n2024-02-01 09:00,-3,4e2,b\n", []),
        ("\tsize\thöhe\tkind\n31.01.2024\t1.5\t2\ta\n1.2.2024\t-3\t4e2\tb\n", []),
        (
            'size,note,höhe,kind\n1.5,"tall,\n\n5"" wide",2,a\n-3,5" pipe,4e2,"b" \n',
            ["--drop", "note"],
        ),
        ('size,p,q,höhe,kind\n1.5,,"\n",2,a\n-3,"\n",,4e2,b\n', []),
        (",size,höhe,kind\n0,1.5,2,a\n1,-3,4e2,b\n", ["--drop", "unnamed1"]),
    ],
)
def test_spellings_of_one_table(write, content, flags):
    data = own_file.read(own_file.parse([write(content), "--label", "kind", *flags]))
    assert data.X.to_numpy().tolist() == VALUES
    assert data.y.tolist() == ["a", "b"] and data.names == ["size", "höhe"]


@pytest.mark.parametrize(
    ("cells", "flags"),
    [
        (["1,234,567.5", "2,000"], []),
        (["1.234.567,5", "2.000"], []),
        (["1\N{NO-BREAK SPACE}234\N{NO-BREAK SPACE}567,5", "2 000"], []),
        (["1'234'567.5", "2'000"], []),
        (["1234567,500", "2.000"], ["--decimal", ","]),
    ],
)
@pytest.mark.parametrize("separator", ",;\t")
def test_thousands_separators(write, cells, flags, separator):
    content = pd.DataFrame({"a": cells, "b": cells}).to_csv(sep=separator, index=False)
    data = own_file.read(own_file.parse([write(content), "--label", "b", *flags]))
    assert data.X["a"].tolist() == data.y.tolist() == [1234567.5, 2000]


def test_columns_named_by_numbers(write):
    data = own_file.read(own_file.parse([write("fat,850,852\n1,2,3\n"), "--label", "fat"]))
    assert data.names == ["850", "852"] and data.X.to_numpy().tolist() == [[2, 3]]


@pytest.mark.parametrize("named", [[], ["TOWN"]])
def test_one_hot_columns(write, named):
    path = write("town,new,spam\nOslo,TRUE,spam\nBern,false,ham\nOslo,true,ham\n")
    data = own_file.read(own_file.parse([path, "--label", "spam", "--one-hot", *named]))
    assert data.names == ["town=Bern", "town=Oslo", "new"]
    assert data.X.to_numpy().tolist() == [[0, 1, 1], [1, 0, 0], [0, 1, 1]]


def test_text_and_named_columns_are_factors(write):
    path = write("town,zone,age,y\nOslo,1,5,0\nBern,2a,6,1\nOslo,1,7,0\n")
    X = own_file.read(own_file.parse([path, "--label", "y", "--factors", "zone"])).X
    assert X.dtypes.tolist() == ["category", "category", float]
    assert X.to_numpy().tolist() == [["Oslo", "1", 5], ["Bern", "2a", 6], ["Oslo", "1", 7]]


@pytest.mark.parametrize("cell", ["", "NA", "?"])
def test_a_missing_category_stops(write, cell):
    path = write(f"a,town,y\n1,Oslo,0\n2,{cell},1\n3,Bergen,0\n")
    with pytest.raises(SystemExit, match=r"line 3, column 'town'.*is a missing value"):
        own_file.main([path, "--label", "y", "--one-hot", "--summary"])


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        LIBSVM.encode("utf-16"),
        "# note\n" + LIBSVM.replace("\n", "\r"),
        LIBSVM.replace("1:", "0:").replace("2:", "1:"),
    ],
)
def test_spellings_of_one_libsvm_file(write, content):
    data = own_file.read(own_file.parse([write(content)]))
    assert data.X.toarray().tolist() == VALUES and data.y.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CSV.encode("cp1252"), "--encoding"),
        ("size;kind\n1,500;a\n2;b\n", "line 2, column 'size': '1,500' could.*--decimal"),
        ("size;kind\n2;a\n1.500;b\n", "line 3, column 'size': '1.500' could.*--decimal"),
        ("size;kind\n1,5;a\n2,5;b\n3.5;a\n", "line 4, column 'size': '3.5' is not a number"),
        ("size,town,kind\n1,Oslo,a\n2,Bern,b\n", "line 2, column 'town'.*--one-hot"),
        (CSV + "Total,402,\n", "line 4 is a row of totals"),
        (CSV + "Source: us\n", "line 4 has 1 cells"),
        (CSV + "7,,a\n", "line 4, column 'höhe': '' is not a number"),
        (CSV + "7,8,NA\n", "line 4.*missing label"),
        (CSV + "7,8,A\n", "line 4.*only in its case"),
        (CSV + '7,8,"a\n1,2,b\n', "line 4 opens a quote that is never closed"),
        ('"A\nsurvey"\n\n' + CSV + '7,8,"a', "line 7 opens a quote"),
        (CSV + '7,8,"a\n1,2,b\n3,4,"a\n5,6,b\n', "quote on line 4 is closed only on line 6"),
        (CSV + '7,8,a"\n1,2,"b,\nc"\n3,x,a\n', "line 7, column 'höhe'"),
        (CSV + "7,8,9,a\n", "line 4 has 4 cells"),
        (CSV.split("\n", 1)[1], "--no-header"),
        (CSV.replace("kind", "sort"), "no column is named 'kind'"),
        (CSV.replace("höhe", "size"), "more than one column"),
        (LIBSVM + "1 2:x\n", "not valid LIBSVM"),
    ],
)
def test_doubtful_files_stop_with_the_cause(write, content, message):
    with pytest.raises(SystemExit, match=message):
        own_file.main([write(content), "--label", "kind", "--summary"])


def test_from_a_file_to_a_saved_model(write, tmp_path, capsys):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=list("abc"))
    table["town"] = np.resize(["Bern", "Oslo", "Rome"], 80)
    prices = 3 * table.a - table.b + 10 + (table.town == "Rome")
    path, saved = write(table.assign(price=prices).to_csv(index=False)), tmp_path / "model"
    flags = ["--label", "price", "--regression", "--folds", "2", "--strengths", "2"]
    own_file.main([path, *flags, "--save", str(saved)])
    np.testing.assert_allclose(pickle.loads(saved.read_bytes()).predict(table), prices, atol=0.05)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    levels = {row[1]: float(row[2]) for row in rows if row[0] == "town"}
    assert levels == pytest.approx({"Bern": 0, "Oslo": 0, "Rome": 1}, abs=0.05)
