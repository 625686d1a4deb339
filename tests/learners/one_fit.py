"""One fit of a learner, through the checks that every study applies."""

import cvc_torch as cvc
from cvc_torch.fitting.running import check_learner, run_fits
from cvc_torch.learners.resolving import as_learner


def make_problem(X, y, family, *, effects=()):
    labels = family.encode(y)
    problem = cvc.Problem(X, family.for_labels(labels), tuple(effects), classes=labels.classes)
    return problem, labels.values


def fit_once(learner, X, y, family, train, test, **options):
    learner, (problem, codes) = as_learner(learner), make_problem(X, y, family, **options)
    check_learner(learner, problem)
    return run_fits(learner, problem, [cvc.Fit(train, codes[train], test, 0)])[0]
