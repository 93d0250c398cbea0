"""Fits a cross-validated, graph-guided model to your own LIBSVM or CSV file.

    python examples/own_file.py data.csv --label outcome --drop id --summary
    python examples/own_file.py data.csv --label outcome --factors zone --save model.pickle
    python examples/own_file.py data.libsvm --regression

The format, the separator, the header's line and the decimal mark are told from the contents.
Text columns are factors, whose levels the model fuses.
Whatever is left out gets a note, and what can be read in two ways stops with a message.
"""

import argparse
import codecs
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
# The most coefficients that are printed: about two screens.
SHOWN = 100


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
    factors = [find(name, table) for name in options.factors]
    if table.empty:
        raise ValueError("the file has no row of data")
    if re.fullmatch(r"(grand )?totals?:?|sum:?", table.iloc[-1, 0].lower()):
        raise ValueError(f"line {table.index[-1]} is a row of totals; delete it")
    features = table.drop(columns=[label, *dropped])
    named = {*encoded, *factors}
    features = features[[name for name in features if name in named or usable(features[name])]]
    if features.empty:
        raise ValueError("the file needs a column of features beside the label")
    texts = [name for name in features if name not in named and is_text(features[name])]
    (encoded if options.one_hot == [] else factors).extend(texts)
    numeric = table[[name for name in (*features, label) if name not in (*encoded, *factors)]]
    decimal = options.decimal or decimal_mark(numeric, separator)

    def converted(name: str, column: pd.Series) -> Any:
        if name in encoded:
            return pd.get_dummies(factor(column), prefix=name, prefix_sep="=", dtype=float)
        if name in texts and column.is_unique:
            advice = "--drop it if it is an id, or name it in --factors or --one-hot"
            refuse(column, column.index, f"is text, and no value occurs twice; {advice}")
        return factor(column) if name in factors else numbers(column, decimal)

    X = pd.concat([converted(*item) for item in features.items()], axis=1).reset_index(drop=True)
    refuse(table[label], table[label].str.lower().isin(MISSING), "is a missing label")
    quantity = options.regression or mostly(table[label], NUMBER[decimal])
    y = numbers(table[label], decimal) if quantity else categories(table[label])
    return Data(X, np.array(y.tolist()), list(X.columns), label)


def split(text: str) -> tuple[dict[int, list[str]], str]:
    """The trimmed cells of each row that has any, by line number, and their separator."""
    if stated := re.match(r'(\s*)"?sep=(.).*', text, re.IGNORECASE):  # a line for Excel
        return cells(stated[1] + text[stated.end() :], stated[2]), stated[2]
    lines = re.sub(r'"[^"\n]*"', "x", text[:100_000]).split("\n")

    def agreeing(mark: str) -> int:
        counts = Counter(line.count(mark) for line in lines if line.strip(f"{mark} "))
        return max((rows for marks, rows in counts.items() if marks), default=0)

    # Commas may be decimal marks, so another separator wins if it splits half as many rows alike.
    separator = max("\t;|,", key=lambda mark: agreeing(mark) * (1 if mark == "," else 2))
    return cells(text, separator), separator


def cells(text: str, separator: str) -> dict[int, list[str]]:
    """pandas pads short rows and numbers no lines, so both are told from the text afterwards."""
    text = unicodedata.normalize("NFC", text)
    lines, rows, line = text.split("\n"), {}, 1
    for row in padded_cells(text, separator, max(own.count(separator) for own in lines) + 1):
        joined = "".join(row)
        span = 1 + joined.count("\n")
        marks = [own.count(separator) for own in lines[line - 1 : line - 1 + span] if own.strip()]
        width = 1 + sum(marks) - joined.count(separator)
        # Two stray quotes make one cell of all the rows between them.
        if span > 1 and width > 1 and min(marks) >= width - 1:
            raise ValueError(
                f"a quote on line {line} is closed only on line {line + span - 1}, and the lines "
                "look like rows; close it, or remove the line breaks from the cell"
            )
        if joined.strip():
            rows[line] = [cell.strip() for cell in row[:width]]
        line += span
    return rows


def padded_cells(text: str, separator: str, width: int) -> list[list[str]]:
    """Every row, blank ones too, as text. A first row of separators sets the width."""
    as_text = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    source = io.StringIO(f"{separator * width}\n{text}")
    try:
        table = pd.read_csv(source, sep=separator, skipinitialspace=True, **as_text)
    except pd.errors.ParserError as error:
        if longer := re.search(r"saw (\d+)", str(error)):  # a row that spans lines
            return padded_cells(text, separator, int(longer[1]))
        if "EOF inside string" not in str(error):
            raise
        *closed, _ = padded_cells(f'{text}"', separator, width)
        line = 1 + sum(1 + "".join(row).count("\n") for row in closed)
        raise ValueError(f"line {line} opens a quote that is never closed") from None
    return table.to_numpy()[1:].tolist()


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
    advice = "mend it, name the column in --drop or --factors, or set --decimal"
    refuse(column, ~np.isfinite(values), f"is not a number; {advice}")
    return values


def categories(column: pd.Series) -> pd.Series:
    keys = column.str.normalize("NFKC").str.casefold().str.rstrip(".")
    slips = column != column.groupby(keys).transform("first")
    refuse(column, slips, "differs from an earlier value only in its case, spacing or a period")
    return column


def factor(column: pd.Series) -> pd.Series:
    advice = "give it a name of its own, such as unknown, or --drop the column"
    refuse(column, column.str.lower().isin(MISSING), f"is a missing value; {advice}")
    if (count := column.nunique()) > MOST_CATEGORIES:
        raise ValueError(f"column {column.name!r} has {count} different values; --drop it")
    return categories(column).astype("category")  # so that held-out levels are known to the model


def is_text(column: pd.Series) -> bool:
    """Not a column of "12 kg", which is a number to mend."""
    return not mostly(column, r"\W*\d.*|true|false")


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
    shown = data.X if isinstance(data.X, pd.DataFrame) else pd.DataFrame(data.X[:, :10].toarray())
    for name, (_, column) in zip(data.names[:10], shown.items(), strict=False):
        if column.dtype == "category":
            counts = column.value_counts(sort=False)
            print(f"  {name}: {len(counts)} levels, {counts.head(10).to_dict()}")
        else:
            print(f"  {name}: mean {column.mean():.6g}")
    if regression:
        print(f"{data.label}: mean {data.y.mean():.6g}, from {data.y.min():g} to {data.y.max():g}")
    else:
        counts = dict(sorted(Counter(data.y.tolist()).items()))
        print(f"{data.label}: {len(counts)} classes, {dict(list(counts.items())[:10])}")


def fit(data: Data, options: argparse.Namespace) -> Any:
    """Scores a model on a held-out quarter of the rows. The rest choose l1 by cross-validation."""
    from sklearn.model_selection import train_test_split

    from jadmm.estimators import GraphGuidedClassifierCV, GraphGuidedRegressorCV

    if not options.regression and data.y.dtype.kind == "f" and (data.y % 1).any():
        raise ValueError("the labels are not whole numbers; pass --regression")
    X, X_test, y, y_test = train_test_split(
        data.X, data.y, random_state=0, stratify=None if options.regression else data.y
    )
    estimator = GraphGuidedRegressorCV if options.regression else GraphGuidedClassifierCV
    graph = "learn" if len(data.names) <= LEARNED_COLUMNS else None
    model = estimator(options.strengths, graph=graph, standardize=True, cv=options.folds).fit(X, y)

    summary = model.summary().fillna({"level": ""})
    if not isinstance(X, pd.DataFrame):
        summary["column"] = np.array(data.names)[summary["column"]]
    print(f"l1 = {model.l1_:.3g}, on a graph of {len(model.edges_)} edges")
    if len(summary) > SHOWN:
        kept = summary[summary["coefficient"] != 0]
        print(f"{len(kept)} of {len(summary)} coefficients are not 0; the largest are:")
        summary = kept.loc[kept["coefficient"].abs().nlargest(SHOWN).index.sort_values()]
    print(summary.to_string(index=False, float_format="{:.4g}".format))
    score = model.score(X_test, y_test)
    print(f"held-out {'R^2' if options.regression else 'accuracy'}: {score:.3f}")
    return model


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
    add("--factors", nargs="+", default=[], metavar="COLUMN", help="CSV: factors besides the text")
    add("--one-hot", nargs="*", metavar="COLUMN", help="CSV: plain dummies for these, or all text")
    add("--no-header", action="store_true", help="CSV: name the columns 1, 2, ...")
    add("--decimal", choices=[".", ","], metavar="MARK", help="CSV: . or , if it is in doubt")
    add("--skip", type=int, default=0, metavar="LINES", help="lines to pass over at the top")
    add("--encoding", default="utf-8", help="for a file without a byte-order mark")
    add("--folds", type=int, default=5)
    add("--strengths", type=int, default=8, help="how many values of l1 to try")
    add("--save", type=Path, metavar="PATH", help="where to pickle the fitted model")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack a level's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        data = read(options)
        summarise(data, options.regression)
        if not options.summary:
            model = fit(data, options)
            if options.save:
                options.save.write_bytes(pickle.dumps(model))
    except (ValueError, LookupError, OSError) as error:
        raise SystemExit(f"{options.file}: {error}") from None


if __name__ == "__main__":
    main()
