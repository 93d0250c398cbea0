"""Equal tables from pandas, polars and Arrow give one fit, or one error."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import GroupKFold

from jadmm import losses
from jadmm.estimators import GraphGuidedClassifier, GraphGuidedRegressorCV
from tests.estimators.data import WEIGHTS, N, X
from tests.estimators.test_factors import EFFECT, SIZES, TABLE, TOWN, expected, regressor


def in_polars(frame):
    def dtype(column):
        if column.dtype != "category":
            return None
        return pl.Enum(column.cat.categories.tolist()) if column.cat.ordered else pl.Categorical

    arrow = pa.table(frame)

    def values(name):  # an older polars cannot read a list of pandas' durations
        return frame[name].to_numpy() if frame[name].dtype.kind == "m" else arrow[name].to_pylist()

    return pl.DataFrame([pl.Series(c, values(c), dtype(frame[c])) for c in frame])


LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": in_polars,
    "arrow": pa.table,
    "arrow in chunks": lambda frame: pa.Table.from_batches(pa.table(frame).to_batches(40)),
    "record batch": pa.RecordBatch.from_pandas,
    "pandas on arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
}
every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=list(LIBRARIES))


@every_library
def test_text_categories_of_digits_and_ordered_categories_are_factors(convert):
    other = pl.Series(["unrelated"], dtype=pl.Categorical)  # polars shares its categories
    digits = TABLE.assign(town=pd.Categorical.from_codes(TOWN, ["10", "20", "30", "40"]))
    wanted = expected(regressor(), EFFECT, weights=WEIGHTS)
    rest = convert(pd.DataFrame({"y": EFFECT, "weights": WEIGHTS}))
    for table in (TABLE, digits):
        model = regressor().fit(convert(table), rest["y"], rest["weights"])
        np.testing.assert_allclose(model.coef_, wanted[0], atol=1e-4)
        assert model.summary()["level"][1:8].tolist() == [*sorted(set(table["town"])), *SIZES]
        for given in (table, convert(table)):
            np.testing.assert_allclose(model.predict(given), wanted[1], atol=1e-4)
    assert other.len() == 1


@every_library
def test_groups_and_a_graph_may_be_tables(convert):
    groups = np.array(list("abcde"))[np.arange(N) % 5]
    pairs = pd.DataFrame({"from": ["age"], "to": ["score"]})
    plain = GraphGuidedRegressorCV([0.1, 0.01], graph=[(0, 3)], cv=GroupKFold(2))
    model = GraphGuidedRegressorCV([0.1, 0.01], graph=convert(pairs), cv=GroupKFold(2))
    model.fit(convert(TABLE), EFFECT, groups=convert(pd.DataFrame({"g": groups}))["g"])
    np.testing.assert_allclose(model.scores_, plain.fit(TABLE, EFFECT, groups=groups).scores_)


def with_gap(values):
    return pd.Series(values).where(np.arange(N) != 7)


DAYS = pd.to_timedelta(np.arange(N), "D")


@every_library
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (DAYS, "not dates or durations.*column 'new'"),
        (pd.Timestamp("2024") + DAYS, "not dates or durations.*column 'new'"),
        (with_gap(TABLE["town"]), "'new' is a factor, and has a missing value at row 7"),
        (with_gap(TABLE["size"]), "'new' is a factor, and has a missing value at row 7"),
        (with_gap(TOWN).astype("Int64"), "found nan at row 7, column 'new'"),
        (with_gap(TOWN > 1).astype("boolean"), "found nan at row 7, column 'new'"),
    ],
    ids=["durations", "dates", "text", "category", "integers", "booleans"],
)
def test_a_bad_column_gets_one_error(convert, column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        regressor().fit(convert(TABLE.assign(new=column)), EFFECT)


@every_library
def test_durations_are_refused_wherever_numbers_are_read(convert):
    table = convert(pd.DataFrame({"time": DAYS, "count": TOWN}))
    for use in (
        lambda: regressor().fit(table, EFFECT),
        lambda: regressor().fit(X, table),
        lambda: regressor(loss="cox").fit(X, table),
        lambda: regressor().fit(X, EFFECT, table["time"]),
        lambda: regressor().fit(X, EFFECT, offset=table["time"]),
        lambda: losses.squared(table, EFFECT),
    ):
        with pytest.raises(TypeError, match="not dates or durations"):
            use()


@every_library
@pytest.mark.parametrize("labels", [TABLE["town"], TABLE["size"]], ids=["text", "category"])
def test_a_missing_label_is_named(convert, labels):
    with pytest.raises(ValueError, match="y has a missing value at row 7"):
        GraphGuidedClassifier().fit(X, convert(pd.DataFrame({"y": with_gap(labels)}))["y"])


def test_a_lazy_table_and_a_column_of_days_are_refused():
    with pytest.raises(TypeError, match=r"X is a lazy table.*collect"):
        regressor().fit(in_polars(TABLE).lazy(), EFFECT)
    with pytest.raises(TypeError, match="not dates"):
        regressor().fit(pl.DataFrame({"day": [datetime.date(2024, 1, 1)] * N}), EFFECT)
