"""Frames and columns of polars and pyarrow give what those of pandas do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import cvc_torch as cvc
from tests.helpers import clustered

DATA = clustered()
CHANCE = 1 / (1 + np.exp(-DATA.fixed))
STATE = np.where(DATA.bernoulli, "ill", "well")
TABLE = pd.DataFrame(DATA.X, columns=["lon", "lat", "dose", "age"]).assign(
    count=DATA.poisson,
    site=[f"site {own}" for own in DATA.group],
    ward=np.array(list("abcde"))[DATA.day],
    fold=DATA.fold.astype(str),
    day=pd.date_range("2024-01-01", periods=240),
)
LIBRARIES = pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])


def select(table, *names):
    return table[list(names)] if isinstance(table, pd.DataFrame) else table.select(list(names))


@LIBRARIES
def test_a_whole_call(convert):
    def run(table):
        columns = make_column_transformer((OneHotEncoder(), ["ward"]), ("passthrough", ["dose"]))
        return cvc.cross_validate(
            make_pipeline(columns, PoissonRegressor()),
            select(table, "dose", "ward"),
            table["count"],
            effects=cvc.Clusters(table["site"]),
            family="poisson",
            cv=table["fold"],
            pairs=0,
        )

    pd.testing.assert_frame_equal(run(convert(TABLE)).to_frame(), run(TABLE).to_frame())


@pytest.mark.usefixtures("few_refits")
def test_a_pipeline_gets_the_polars_frame_that_it_was_written_for():
    def run(table, choose):
        model = make_pipeline(FunctionTransformer(choose), Ridge())
        effects = [cvc.Clusters(DATA.group), cvc.Temporal(table["day"])]
        options = {"effects": effects, "family": "gaussian", "cv": 2, "pairs": 2}
        return cvc.cross_validate(model, table, DATA.gaussian, **options)

    ours = run(pl.from_pandas(TABLE), lambda X: X.select(2 * pl.col("dose")))
    pd.testing.assert_frame_equal(ours.to_frame(), run(TABLE, lambda X: 2 * X[["dose"]]).to_frame())
    assert ours.effects[1].name == "day"


@LIBRARIES
def test_an_offset(convert):
    def run(table):
        options = {"effects": cvc.Clusters(DATA.group), "family": "poisson", "cv": 2, "pairs": 0}
        X, y = select(table, "dose"), select(table, "count")
        return cvc.cross_validate(cvc.GLMM(), X, y, offset=table["age"], **options).predictions

    np.testing.assert_allclose(run(convert(TABLE)), run(TABLE))


@LIBRARIES
def test_effects_keep_names_dates_and_zones(convert):
    table = convert(TABLE.assign(local=TABLE.day.dt.tz_localize("Asia/Tokyo")))
    columns = select(table, "dose", "day")
    effect = cvc.Clusters(table["site"], slopes=columns, features=columns)
    assert "slopes=['dose', 'day from 2024-04-29 12:00']" in repr(effect)
    np.testing.assert_array_equal(effect.features[:, 1], 86_400 * np.arange(240))
    months = cvc.Temporal(table["local"], block_size="1M")
    np.testing.assert_array_equal(months.blocks, TABLE.day.dt.month - 1)
    with pytest.raises(ValueError, match=r"\['lat', 'lon'\] look swapped"):
        cvc.Spatial(select(table, "lat", "lon"), lonlat=True, shared=True)
    with pytest.raises(ValueError, match="they look swapped"):
        cvc.Spatial(select(table, "lon", "lat"), targets=select(table, "lat", "lon"))


@LIBRARIES
@pytest.mark.parametrize(
    ("y", "names"),
    [
        (STATE, ["well", "ill"]),
        (1 - DATA.bernoulli, ["1", "0"]),
        (DATA.bernoulli == 0, ["true", "false"]),
    ],
)
def test_predictions_are_matched_by_name(convert, y, names):
    predictions = convert(pd.DataFrame(np.c_[1 - CHANCE, CHANCE], columns=names))
    result = cvc.score(y, predictions, effects=cvc.Clusters(DATA.group))
    assert result["auc"].estimate == pytest.approx(roc_auc_score(DATA.bernoulli, CHANCE))


def test_columns_that_merely_count_are_in_the_order_of_the_named_classes():
    predictions = pl.DataFrame({"0": CHANCE, "1": 1 - CHANCE})
    family = cvc.Categorical(classes=[1, 0])
    result = cvc.score(
        DATA.bernoulli,
        predictions,
        effects=cvc.Clusters(DATA.group),
        family=family,
        metrics="accuracy",
    )
    assert result["accuracy"].estimate == pytest.approx(np.mean((CHANCE > 0.5) == DATA.bernoulli))


def test_only_ordered_categories_choose_the_positive_class():
    def positive(y):
        return cvc.score(y, CHANCE, effects=cvc.Clusters(DATA.group)).positive

    ordered = pl.Series(STATE).cast(pl.Enum(["well", "ill"]))
    assert positive(ordered) == positive(ordered.to_frame()) == "ill"
    assert positive(pa.array(pd.Categorical(STATE, ["well", "ill"], ordered=True))) == "ill"
    for labels in (np.sort(STATE), np.sort(STATE)[::-1].copy()):
        assert positive(pl.Series(labels).cast(pl.Categorical)) == "well"
        assert positive(pa.array(labels).dictionary_encode()) == "well"


def test_names_nulls_and_lazy_frames():
    assert cvc.Clusters(pl.Series("site", [1, 2])).name == "site"
    assert cvc.Clusters(pl.Series([1, 2])).name is None
    with pytest.raises(ValueError, match=r"labels has 1 missing.*row 1"):
        cvc.Clusters(pl.Series(["a", None]))
    with pytest.raises(TypeError, match=r"X must be .* got LazyFrame"):
        cvc.cross_validate(cvc.GLMM(), pl.LazyFrame({"x": [1, 2]}), [0, 1], effects=[])


def test_a_learner_of_ones_own_gets_a_polars_frame_as_an_array():
    class FirstColumn:
        def fit_predict(self, problem, fits):
            return [problem.X[fit.test] @ [1, 0, 0, 0] for fit in fits]

    options = {"effects": cvc.Clusters(DATA.group, shared=True), "family": "gaussian", "cv": 2}
    result = cvc.cross_validate(FirstColumn(), pl.DataFrame(DATA.X), DATA.gaussian, **options)
    np.testing.assert_array_equal(result.predictions, DATA.X[:, 0])


@LIBRARIES
def test_a_glmm_refuses_columns_in_another_order(convert):
    table, effects = pd.DataFrame(DATA.X, columns=list("abcd")), cvc.Clusters(DATA.group)
    model = cvc.GLMM().fit(convert(table), DATA.gaussian, effects=effects, family="gaussian")
    with pytest.raises(ValueError, match=r"X has columns \['d', 'c', 'b', 'a'\]"):
        model.predict(convert(table[list("dcba")]), effects=effects)
