"""What a job accepts, what it refuses, and that it loses neither."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import cvc_torch as cvc
from tests.helpers import codes, finding, warns
from tests.plans.training import DATA, PERSON, Smoother

pytestmark = pytest.mark.usefixtures("few_refits")
LEARNER = Smoother(family="bernoulli")


@pytest.fixture
def plan(tmp_path):
    return cvc.plan(DATA.bernoulli, effects=PERSON, folder=tmp_path, max_fits=2)


def table_for(job, values):
    return pd.read_csv(job.folder / "test.csv").assign(mean=values)


def kept(job, kind):
    files = job.folder.glob(f"kept/{kind}-*.csv")
    return [np.genfromtxt(file, delimiter=",", skip_header=1)[:, -1].tolist() for file in files]


def counted(plan, job):
    """The probabilities that the result has for the job's test rows."""
    result = plan.result()
    is_blocked = result.blocked_folds[job.test] == job.number
    return expit(
        np.where(
            is_blocked, *np.array([result.blocked_predictions, result.predictions])[:, job.test]
        )
    )


@pytest.mark.parametrize(
    ("spoil", "scale", "message"),
    [
        (lambda p: p[1:], "mean", r"must have shape \(\d+,\) for job\.test"),
        (lambda p: np.log(p / (1 - p)), "mean", "for logits or log rates pass scale='score'"),
        (lambda p: p, "score", "given as scores, but look like means"),
        (lambda p: np.c_[1 - p, p], "score", "given as scores, but look like means"),
        (lambda p: np.append(p[1:], np.nan), "mean", "NaN"),
        (lambda p: p, "logit", "scale must be"),
    ],
)
def test_wrong_predictions_are_refused_and_kept(plan, spoil, scale, message):
    job = plan.jobs[1]
    values = spoil(expit(LEARNER.predict(job)))
    with pytest.raises(ValueError, match=f"job 1 refuses.*{message}.*kept in"):
        job.submit(values, scale=scale)
    np.testing.assert_array_equal(kept(job, "refused"), [values.reshape(len(values), -1)[:, -1]])
    with pytest.raises(cvc.FitError, match=r"lacks the predictions of jobs 0-1$"):
        plan.result()


def test_counts_on_the_wrong_scale_are_refused(tmp_path):
    y = np.random.default_rng(0).poisson(30, len(DATA.X))
    (job,) = cvc.plan(y, effects=PERSON, family="poisson", folder=tmp_path, max_fits=1).jobs
    means = np.linspace(25, 35, len(job.test))
    with pytest.raises(ValueError, match="given as means, but look like scores"):
        job.submit(np.log(means))
    with pytest.raises(ValueError, match="given as scores, but look like means"):
        job.submit(means, scale="score")
    with pytest.raises(ValueError, match="whose mean is infinite"):
        job.submit(100 * means, scale="score")
    job.submit(means)


def test_low_counts_for_unusual_units_are_not_taken_for_log_rates(tmp_path):
    y = np.random.default_rng(0).poisson(1.2, len(DATA.X))
    plan = cvc.plan(y, effects=PERSON, family="poisson", folder=tmp_path, max_fits=1)
    plan.jobs[0].submit(np.full(len(plan.jobs[0].test), 0.2))
    assert not plan.pending


def test_columns_that_could_be_classes_or_codes_are_refused(tmp_path):
    family = cvc.Bernoulli(positive=0)
    (job,) = cvc.plan(
        DATA.bernoulli, effects=PERSON, family=family, folder=tmp_path, max_fits=1
    ).jobs
    np.testing.assert_array_equal(job.labels, 1 - DATA.bernoulli[job.train])
    with pytest.raises(ValueError, match="could be the classes or their codes"):
        job.submit(pd.DataFrame({1: 0.3, 0: 0.7}, job.test))


def test_a_series_in_another_order_is_refused(plan):
    job = plan.jobs[0]
    values = pd.Series(expit(LEARNER.predict(job)), job.test)
    with pytest.raises(ValueError, match=r"not in the order of job\.test"):
        job.submit(values[::-1])
    job.submit(values)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table[:-1], r"has \d+ rows for \d+ test rows"),
        (lambda table: table.assign(row=table.row + 1), "row numbers are not those"),
        (lambda table: table.assign(row=table.row[0]), "row numbers are not those"),
        (lambda table: table.assign(job="job-7-abc"), "it is for 'job-7-abc'"),
        (lambda table: table.drop(columns="job"), "must have the columns job and row"),
        (lambda table: table.assign(score=0.0), "just one of"),
        (lambda table: table.assign(mean=table["mean"].shift()), "NaN"),
        (lambda table: table.assign(mean="yes"), "'yes'"),
        (lambda table: table.rename(columns={"mean": "score"}), "look like means"),
    ],
)
def test_wrong_files_are_refused_and_kept(plan, spoil, message):
    job, other = plan.jobs
    LEARNER.run([other])
    file = job.folder / "predictions.csv"
    spoil(table_for(job, expit(LEARNER.predict(job)))).to_csv(file, index=False)
    with warns("refused_file", "job 0"):
        assert [own.number for own in plan.pending] == [0]
    with pytest.raises(cvc.FitError, match=f"job 0.*predictions.csv' is refused.*{message}"):
        plan.result()
    assert [own.read_bytes() for own in job.folder.glob("kept/*")] == [file.read_bytes()]


def test_a_file_as_r_writes_it_is_accepted(plan):
    job, other = plan.jobs
    LEARNER.run([other])
    values = expit(LEARNER.predict(job))
    shuffled = table_for(job, values).sample(frac=1, random_state=0)
    shuffled.to_csv(job.folder / "predictions.csv", quoting=2, lineterminator="\r\n")
    np.testing.assert_allclose(counted(plan, job), values)


def test_classes_are_codes_and_columns_follow_them(tmp_path):
    names = ["mid", "low", "high"]
    y = pd.Categorical.from_codes(np.digitize(DATA.gaussian, [-1, 1]), names)
    plan = cvc.plan(y, effects=PERSON, family="categorical", folder=tmp_path, max_fits=3)
    means = [softmax(Smoother(family="categorical").predict(job), axis=1) for job in plan.jobs]
    first, second, third = plan.jobs
    assert list(np.array(plan.classes)[first.labels]) == list(y[first.train])
    first.submit(means[0])
    second.submit(pd.DataFrame(means[1], columns=names)[sorted(names)])
    columns = {f"mean_{code}": means[2][:, code] for code in (2, 0, 1)}
    pd.read_csv(third.folder / "test.csv").assign(**columns).to_csv(
        third.folder / "predictions.csv"
    )
    result = plan.result()
    for job, own in zip(plan.jobs, means, strict=True):
        tested = result.blocked_folds[job.test] == job.number
        np.testing.assert_allclose(
            np.exp(result.blocked_predictions[job.test[tested]]), own[tested]
        )


@pytest.mark.filterwarnings("error")
def test_the_first_predictions_count_until_they_are_replaced(plan):
    job, other = plan.jobs
    first = expit(LEARNER.predict(job))
    LEARNER.run([other])
    job.submit(first)
    job.submit(first.tolist())
    with warns("resubmitted", "job 0"):
        job.submit(first / 2)
    with warns("resubmitted", "job 0"):
        np.testing.assert_allclose(counted(plan, job), first)
    assert kept(job, "repeat") == [list(first / 2)]
    job.submit(first / 2, replace=True)
    np.testing.assert_allclose(counted(plan, job), first / 2)
    assert kept(job, "replaced") == [list(first)]


@pytest.mark.filterwarnings("error")
def test_an_overwritten_file_replaces_nothing_silently(plan):
    job, other = plan.jobs
    first = expit(LEARNER.predict(job))
    table_for(job, first).to_csv(job.folder / "predictions.csv")
    LEARNER.run([other])
    table_for(job, first / 2).to_csv(job.folder / "predictions.csv")
    with warns("resubmitted", "job 0"):
        np.testing.assert_allclose(counted(plan, job), first)
    (job.folder / "accepted").rename(job.folder / "old")
    np.testing.assert_allclose(counted(plan, job), first / 2)


def test_one_jobs_values_for_another_are_noticed(tmp_path):
    plan = cvc.plan(DATA.gaussian, effects=PERSON, family="gaussian", folder=tmp_path, cv=2)
    Smoother().run(plan.jobs[2:])
    for job in plan.jobs[:2]:
        job.submit(Smoother().predict(plan.jobs[0]))
    with warns("copied_predictions", "jobs 0-1"):
        plan.result()


@pytest.fixture
def twins(tmp_path):
    """A plan whose real fits are in."""
    options = {"effects": PERSON, "family": "gaussian", "cv": 3, "pairs": 3}
    plan = cvc.plan(DATA.gaussian, folder=tmp_path, **options)
    *others, last = plan.jobs
    Smoother(NEAR).run(others)
    with warns("more_jobs", "jobs 12-17"):
        last.submit(Smoother(NEAR).predict(last))
    return plan


# These inputs tell the clusters apart, so that there is a leak to lose.
NEAR = np.column_stack([DATA.X[:, 0] / 3, DATA.group])


@pytest.mark.parametrize("repeats_itself", [True, False])
def test_twins_that_trained_on_y_are_left_out(twins, repeats_itself):
    for job in twins.pending:
        assert job.twin
        seed = job.seed if repeats_itself else job.number
        job.submit(Smoother(NEAR).scores(job.train, DATA.gaussian[job.train], job.test, seed))
    with warns("twins_on_real_labels"):
        result = twins.result()
    estimate = result["squared_error"]
    assert np.isnan(estimate.corrected)
    assert estimate.estimate == twins.result(twins=False)["squared_error"].estimate
    for job in twins.jobs[12:]:
        job.submit(Smoother(NEAR).predict(job), replace=True)
    assert "twins_on_real_labels" not in codes(twins.result())


def test_a_twin_refuses_the_file_of_its_sibling(twins):
    first, second = twins.pending[:2]
    np.testing.assert_array_equal(first.test, second.test)
    Smoother(NEAR).run([first])
    shutil.copy(first.folder / "accepted" / "predictions.csv", second.folder)
    with pytest.raises(cvc.FitError, match=r"it is for 'job-12-\w+', but this is 'job-13"):
        twins.result()


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_replacing_predictions_changes_no_later_job(twins):
    labels = [job.labels for job in twins.pending]
    Smoother(NEAR).run(twins.pending)
    twins.jobs[5].submit(-Smoother(NEAR).predict(twins.jobs[5]), replace=True)
    assert "jobs 12-17" in finding(twins.result(), "planned_from_replaced")
    np.testing.assert_array_equal([job.labels for job in twins.jobs[12:]], labels)
