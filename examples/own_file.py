"""Fits a cross-validated, graph-guided model to your own LIBSVM or CSV file.

    python examples/own_file.py data.csv --label outcome --drop id --summary
    python examples/own_file.py data.csv --label outcome --drop id --one-hot --save model.pickle
    python examples/own_file.py data.libsvm --regression

The format, the separator, the header's line and the decimal mark are told from the contents.
Whatever is left out gets a note, and what can be read in two ways stops with a message.
"""

import argparse
import codecs
import csv
import io
import pickle
import re
import statistics
import sys
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# UTF-32 comes first, because its mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
LIBSVM_LINE = re.compile(
    r"^[ \t]*[-+]?[.\d]+([eE][-+]?\d+)?([ \t]+(qid|\d+):[^\s,;|:]+)+[ \t]*(#.*)?$", re.MULTILINE
)
# A number for each decimal mark. The other mark, a space or an apostrophe may group thousands.
NUMBER = {
    point: rf"[-+]?(([1-9]\d?\d?([{group} ']\d\d\d)+|\d+)([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?"
    for point, group in (".,", ",.")
}
# 2024-01-31, 31.01.24, 1/31/2024, 31 Jan 2024, Jan 31, 2024, or anything with a time of day.
TIMESTAMP = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[a-z]{3,})[-/. ](\d\d){1,2}"
    r"|[a-z]{3,} \d\d?, \d{4}|.*\d:\d\d.*"
)
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?"}
# A text column with more values than this is an identifier or free text, not a category.
MOST_CATEGORIES = 200
# Up to this many columns the graph is learned; beyond, that takes minutes.
LEARNED_COLUMNS = 500


class Data(NamedTuple):
    X: Any
    y: np.ndarray
    names: list[str]
    label: str


def read(options: argparse.Namespace) -> Data:
    raw = options.file.read_bytes()
    marked = (name for mark, name in MARKS.items() if raw.startswith(mark))
    encoding = next(marked, options.encoding)
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        raise ValueError(f"not {encoding} ({error}); pass --encoding, such as cp1252") from None
    if "\0" in text:
        raise ValueError(f"not {encoding} text; unpack it, or pass --encoding, such as utf-16-le")
    lines = io.StringIO(text.rstrip("\x1a"), newline=None).readlines()
    # Skipped lines are left blank, so that messages give the file's own line numbers.
    text = "\n" * options.skip + "".join(lines[options.skip :])
    if not text.strip():
        raise ValueError("the file is empty")
    return read_libsvm(text) if LIBSVM_LINE.search(text[:100_000]) else read_csv(text, options)


def read_libsvm(text: str) -> Data:
    from sklearn.datasets import load_svmlight_file

    try:
        X, y = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except ValueError as error:
        raise ValueError(f"not valid LIBSVM ({error}); --skip passes over a title") from None
    if not (np.isfinite(X.data).all() and np.isfinite(y).all()):
        raise ValueError("the file holds NaN or inf")
    first = int(0 not in X.indices)  # most files number their features from 1
    return Data(X[:, first:], y, [str(j) for j in range(first, X.shape[1])], "label")


def read_csv(text: str, options: argparse.Namespace) -> Data:
    rows, separator = split(text)
    table = with_header(rows, options)
    label, *dropped = (find(name, table) for name in (options.label, *options.drop))
    encoded = [find(name, table) for name in options.one_hot or []]
    if table.empty:
        raise ValueError("the file has no row of data")
    if re.fullmatch(r"(grand )?totals?:?|sum:?", table.iloc[-1, 0].lower()):
        raise ValueError(f"line {table.index[-1]} is a row of totals; delete it")
    features = table.drop(columns=[label, *dropped])
    features = features[[name for name in features if name in encoded or usable(features[name])]]
    if features.empty:
        raise ValueError("the file needs a column of features beside the label")
    if options.one_hot == []:  # "12 kg" is a number to mend, not a category
        encoded = [name for name in features if not mostly(features[name], r"\W*\d.*|true|false")]
    numeric = table[[name for name in (*features, label) if name not in encoded]]
    decimal = options.decimal or decimal_mark(numeric, separator)
    columns = [
        one_hot(column) if name in encoded else numbers(column, decimal)
        for name, column in features.items()
    ]
    X = pd.concat(columns, axis=1).reset_index(drop=True)
    refuse(table[label], table[label].str.lower().isin(MISSING), "is a missing label")
    quantity = options.regression or mostly(table[label], NUMBER[decimal])
    y = numbers(table[label], decimal) if quantity else categories(table[label])
    return Data(X, np.array(y.tolist()), list(X.columns), label)


def split(text: str) -> tuple[dict[int, list[str]], str]:
    """The trimmed cells of each row that has any, by line number, and their separator."""

    def rows(text: str, separator: str) -> dict[int, list[str]]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        trimmed = ([unicodedata.normalize("NFC", cell).strip() for cell in row] for row in reader)
        return dict((reader.line_num, row) for row in trimmed if any(row))

    def agreeing(separator: str) -> int:
        widths = Counter(len(row) for row in rows(text[:100_000], separator).values())
        return max((count for width, count in widths.items() if width > 1), default=0)

    if stated := re.match(r'(\s*)"?sep=(.).*', text, re.IGNORECASE):  # a line for Excel
        return rows(stated[1] + text[stated.end() :], stated[2]), stated[2]
    # Commas may be decimal marks, so another separator wins if it splits half as many rows alike.
    separator = max("\t;|,", key=lambda mark: agreeing(mark) * (1 if mark == "," else 2))
    return rows(text, separator), separator


def with_header(rows: dict[int, list[str]], options: argparse.Namespace) -> pd.DataFrame:
    """The table of text under its header: the first nearly full row that names the label."""
    if not rows:
        raise ValueError("every cell is empty")
    filled = {line: sum(map(bool, row)) for line, row in rows.items()}
    usual, wanted = statistics.median_high(filled.values()), (options.label or "").casefold()
    full = [line for line in rows if filled[line] >= max(usual - 1, min(usual, 2))]
    naming = (line for line in full if wanted and wanted in map(str.casefold, rows[line]))
    first = min(rows) if options.no_header else next(naming, full[0])
    if first > min(rows):
        note(f"the header is line {first}; the lines above it are left out")
    rows = {line: row for line, row in rows.items() if line >= first}
    # pandas would pad a short row, and take the first cell of long rows for an index.
    width = min(statistics.mode(map(len, rows.values())), len(rows[first]))
    for line, row in rows.items():
        if any(row[width:]) or len(row) < width:
            advice = "mend it, or pass over lines at the top with --skip"
            raise ValueError(f"line {line} has {len(row)} cells, not {width}; {advice}")
    table = pd.DataFrame([row[:width] for row in rows.values()], list(rows))
    table = table.loc[:, (table != "").any()]
    if options.no_header:
        return table.set_axis([str(j + 1) for j in range(table.shape[1])], axis=1)
    # A label may be text, so one word makes a header only if it is the label's name.
    words = table.iloc[0][parsed(table.iloc[0], ".").isna() & parsed(table.iloc[0], ",").isna()]
    if len(words) < min(2, table.shape[1] - 1) and wanted not in set(words.str.casefold()):
        raise ValueError(f"line {first} holds no column names; pass --no-header")
    names = [name or f"unnamed{j + 1}" for j, name in enumerate(table.iloc[0])]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"more than one column is named {repeated[0]!r}; rename them")
    return table.iloc[1:].set_axis(names, axis=1)


def find(name: str | None, table: pd.DataFrame) -> str:
    """The column of this name, or else the only one that differs in letter case."""
    alike = [column for column in table if name and column.casefold() == name.casefold()]
    if name in alike or len(alike) == 1:
        return name if name in alike else alike[0]
    found = f"no column is named {name!r}" if name else "no --label was given"
    raise ValueError(f"{found}; the columns are {list(table)}, and --skip passes over a title")


def usable(column: pd.Series) -> bool:
    if (column == "").all():
        note(f"column {column.name!r} is empty, and is left out")
    elif mostly(column, TIMESTAMP) or re.fullmatch("(?i)date|datetime|timestamp", column.name):
        note(f"column {column.name!r} holds timestamps, and is left out")
    elif re.fullmatch(r"unnamed\d+", column.name):
        raise ValueError(f"a column has no name; if it numbers the rows, pass --drop {column.name}")
    else:
        return True
    return False


def decimal_mark(table: pd.DataFrame, separator: str) -> str:
    """The mark under which more of the file's cells are numbers."""
    cells = pd.concat([column for _, column in table.head(1000).items()])
    point, comma = (parsed(cells, mark).to_numpy() for mark in ".,")
    if lead := np.isnan(comma).sum() - np.isnan(point).sum():
        return "." if lead > 0 else ","
    for _, column in table.items():
        # Points group thousands only where semicolons are in use.
        doubt = column.str.fullmatch(r"[-+]?\d+[.,]\d+" if separator == ";" else r"[-+]?\d+,\d+")
        refuse(column, doubt, "could have decimals or thousands; pass --decimal . or --decimal ,")
    return "."


def parsed(cells: pd.Series, decimal: str) -> pd.Series:
    """The cells as numbers, with NaN for those that are none."""
    cells = cells.str.normalize("NFKC").str.lower().str.replace("\N{MINUS SIGN}", "-")
    cells = cells.replace({"true": "1", "false": "0"})
    plain = cells.str.replace(rf"[^-+\de{decimal}]", "", regex=True).str.replace(",", ".")
    return plain.where(cells.str.fullmatch(NUMBER[decimal])).astype(float)


def numbers(column: pd.Series, decimal: str) -> pd.Series:
    values = parsed(column, decimal)
    advice = "mend it, --drop or --one-hot the column, or set --decimal"
    refuse(column, ~np.isfinite(values), f"is not a number; {advice}")
    return values


def categories(column: pd.Series) -> pd.Series:
    keys = column.str.normalize("NFKC").str.casefold().str.rstrip(".")
    slips = column != column.groupby(keys).transform("first")
    refuse(column, slips, "differs from an earlier value only in its case, width or a period")
    return column


def one_hot(column: pd.Series) -> pd.DataFrame:
    if (count := column.nunique()) > MOST_CATEGORIES:
        raise ValueError(f"column {column.name!r} has {count} different values; --drop it")
    return pd.get_dummies(categories(column), prefix=column.name, prefix_sep="=", dtype=float)


def mostly(column: pd.Series, pattern: str) -> bool:
    cells = column[~column.str.lower().isin(MISSING)].head(1000).str.normalize("NFKC")
    return cells.str.fullmatch(pattern, case=False).mean() > 0.5


def note(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def refuse(column: pd.Series, bad: Any, reason: str) -> None:
    for line, cell in column[bad].items():
        raise ValueError(f"line {line}, column {column.name!r}: {cell!r} {reason}")


def summarise(data: Data, regression: bool) -> None:
    print(f"{data.X.shape[0]} rows and {data.X.shape[1]} features")
    means = np.asarray(data.X.mean(axis=0)).ravel()
    for name, mean in list(zip(data.names, means, strict=True))[:10]:
        print(f"  {name}: mean {mean:.6g}")
    if regression:
        print(f"{data.label}: mean {data.y.mean():.6g}, from {data.y.min():g} to {data.y.max():g}")
    else:
        counts = dict(sorted(Counter(data.y.tolist()).items()))
        print(f"{data.label}: {len(counts)} classes, {dict(list(counts.items())[:10])}")


def fit(data: Data, options: argparse.Namespace) -> Any:
    """Scores a model on a held-out quarter of the rows. The rest choose l1 by cross-validation."""
    from sklearn.model_selection import train_test_split
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from jadmm.estimators import GraphGuidedClassifierCV, GraphGuidedRegressorCV

    if not options.regression and data.y.dtype.kind == "f" and (data.y % 1).any():
        raise ValueError("the labels are not whole numbers; pass --regression")
    X, X_test, y, y_test = train_test_split(
        data.X, data.y, random_state=0, stratify=None if options.regression else data.y
    )
    estimator = GraphGuidedRegressorCV if options.regression else GraphGuidedClassifierCV
    graph = "learn" if len(data.names) <= LEARNED_COLUMNS else None
    model = estimator(options.strengths, graph=graph, cv=options.folds)
    # The penalty compares coefficients, so columns need one scale. Centring would fill a sparse X.
    scaler = StandardScaler(with_mean=isinstance(X, pd.DataFrame))
    pipeline = make_pipeline(scaler, model).fit(X, y)

    sizes = np.abs(np.atleast_2d(model.coef_)).max(axis=0)
    largest = [data.names[j] for j in np.argsort(-sizes, kind="stable")[:10] if sizes[j]]
    print(f"l1 = {model.l1_:.3g}, on a graph of {len(model.edges_)} edges")
    print(f"{np.count_nonzero(sizes)} features kept; the largest are {', '.join(largest)}")
    score = pipeline.score(X_test, y_test)
    print(f"held-out {'R^2' if options.regression else 'accuracy'}: {score:.3f}")
    return pipeline


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("file", type=Path)
    add("--summary", action="store_true", help="only read the file and say what it holds")
    add("--regression", action="store_true", help="the label is a quantity, not a class")
    add("--label", help="CSV: the column to predict")
    add("--drop", nargs="+", default=[], metavar="COLUMN", help="CSV: columns to leave out")
    add("--one-hot", nargs="*", metavar="COLUMN", help="CSV: encode these, or all text columns")
    add("--no-header", action="store_true", help="CSV: name the columns 1, 2, ...")
    add("--decimal", choices=[".", ","], metavar="MARK", help="CSV: . or , if it is in doubt")
    add("--skip", type=int, default=0, metavar="LINES", help="lines to pass over at the top")
    add("--encoding", default="utf-8", help="for a file without a byte-order mark")
    add("--folds", type=int, default=5)
    add("--strengths", type=int, default=8, help="how many values of l1 to try")
    add("--save", type=Path, metavar="PATH", help="where to pickle the fitted pipeline")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    try:
        data = read(options)
        summarise(data, options.regression)
        if not options.summary:
            pipeline = fit(data, options)
            if options.save:
                options.save.write_bytes(pickle.dumps(pipeline))
    except (ValueError, LookupError, OSError, csv.Error) as error:
        raise SystemExit(f"{options.file}: {error}") from None


if __name__ == "__main__":
    main()
