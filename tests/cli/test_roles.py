"""Times, slopes and exposures: what is read, and what stays out of the features."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

from cvc_torch.cli.effects import build_folds
from tests.cli.tables import sample_of, save, visits

ILL = "--target ill --groups patient"
DAYS = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(120) * 7 % 40, "D"))


@pytest.mark.parametrize(
    ("options", "features"),
    [
        ("--time day", "level dose ward"),
        ("--time day --features day dose", "dose"),
        ("--time day --shared day", "level dose ward"),
        ("--slopes dose", "level dose ward"),
        ("--slopes day", "level dose ward day"),
        ("--slopes day --time day", "level dose ward day"),
        ("--slopes dose --drop dose", "level ward"),
        ("--slopes dose --features level", "level"),
        ("--shared ward --slopes dose:ward,level:patient", "level dose"),
    ],
)
def test_a_column_with_a_role_is_a_feature_or_is_listed_as_none(tmp_path, options, features):
    sample = sample_of(save(visits().assign(day=DAYS), tmp_path), *f"{ILL} {options}".split())
    assert list(sample.features) == features.split()
    for name in {"day", "dose"} - set(sample.features):
        assert (f"'{name}'" in sample.notes[-1]) == (name in options or "--features" not in options)
    assert "day" not in sample.groups
    if "day" in sample.features:
        assert sample.X.day.tolist() == (DAYS - DAYS.min()).dt.days.tolist()


def test_each_slope_goes_to_its_groups_and_needs_a_value(tmp_path):
    options = f"{ILL} --shared ward --slopes dose:ward level:patient dose:patient"
    sample, kept = sample_of(save(visits(), tmp_path), *options.split()), visits().dropna()
    assert sample.roles.slopes == {"ward": ["dose"], "patient": ["level", "dose"]}
    assert sample.columns["level"].tolist() == kept.level.tolist()


def test_only_usable_rows_need_a_time(tmp_path):
    frame = visits().assign(day=DAYS)
    frame.loc[0, ["ill", "day"]] = None
    sample = sample_of(save(frame, tmp_path), *f"{ILL} --time day".split())
    np.testing.assert_array_equal(sample.time, DAYS[1:])


@pytest.mark.parametrize(("block", "kind"), [("7D", "M"), ("7", "f")])
def test_a_period_without_a_unit_keeps_serials_as_numbers(tmp_path, block, kind):
    path = save(visits().assign(t=45292 + np.arange(120)), tmp_path)
    assert sample_of(path, *f"{ILL} --time t --block-size {block}".split()).time.dtype.kind == kind


def test_forward_folds_train_on_all_of_the_past_and_nothing_else(tmp_path):
    sample = sample_of(save(visits().assign(day=DAYS), tmp_path), *f"{ILL} --time day".split())
    folds = build_folds(sample, Namespace(forward=True, folds=3))
    for number, (train, test) in enumerate(folds, 1):
        assert train.tolist() == DAYS.index[DAYS.dt.day_of_year <= 10 * number].tolist()
        assert test.tolist() == DAYS.index[(DAYS.dt.day_of_year - 1) // 10 == number].tolist()
    assert len(folds) == 3


def counts_over(limits, folder):
    """Overdispersed counts, with their exposure and its logarithm under neutral names."""
    rng = np.random.default_rng(0)
    size = np.exp(rng.uniform(*np.log(limits), 120))
    counts = rng.poisson(10 * size / size.mean() * rng.gamma(8, 1 / 8, 120))
    path = save(
        visits().assign(ill=counts, size=size, off=np.log(size), ln_size=np.log(size)), folder
    )
    return np.log(size), lambda options: sample_of(path, *f"{ILL} {options}".split())


@pytest.mark.parametrize("limits", [(0.1, 1), (1, 5), (2, 40), (1e3, 1e6)])
def test_an_exposure_is_not_mistaken_for_its_logarithm(tmp_path, limits):
    offset, read = counts_over(limits, tmp_path)
    for options in ("--exposure size", "--log-exposure off", "--offset off", "--offset ln_size"):
        sample = read(options)
        np.testing.assert_allclose(sample.offset, offset)
        assert sample.target.family == "poisson" and options.split()[1] not in sample.features
        assert "--log-exposure" not in " ".join(sample.notes)
    with pytest.raises(ValueError, match="give --exposure"):
        read("--offset size")
    with pytest.raises(ValueError, match="give --log-exposure"):
        read("--exposure ln_size")


def test_a_logarithm_that_passes_as_an_exposure_is_pointed_out(tmp_path):
    _, read = counts_over((1e3, 1e6), tmp_path)
    assert "logarithm already: see --log-exposure" in " ".join(read("--exposure off").notes)


def test_an_infinite_offset_is_refused(tmp_path):
    path = save(visits().assign(ill=[0, 2, 5] * 40, off=[0.5, -np.inf] * 60), tmp_path)
    with pytest.raises(ValueError, match="column 'off', line 3: '-inf' is not finite"):
        sample_of(path, *ILL.split(), "--offset", "off")
