"""The callback's data as a study with one fold."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, Subset

from cvc_torch.design.arguments import checked_study
from cvc_torch.design.study import Study
from cvc_torch.exceptions import FitWarning
from cvc_torch.findings.finding import as_findings, found
from cvc_torch.inputs import Inputs, Rows, check_inputs, count_rows, to_numpy
from cvc_torch.learners.net.feeding.feeder import check_dataset
from cvc_torch.learners.net.feeding.readers import Collate
from cvc_torch.metrics.base import RANK
from cvc_torch.pipeline.tracking import with_few_blocked_folds


def split_study(
    X: Inputs, y: Any, validation: Any, collate_fn: Collate | None = None, **options: Any
) -> Study:
    """Check the data; every row that is not in `validation` is a training row."""
    X = check_inputs(X, y)
    test = _positions(validation, count_rows(X))
    train = np.setdiff1d(np.arange(count_rows(X)), test)
    study = checked_study(X, y, cv=[(train, test)], progress=False, **options)
    ranking = [measure.name for measure in study.measures if measure.reads == RANK]
    if ranking and np.ptp(study.y[test]) == 0:
        raise ValueError(
            f"validation holds one class only, {study.y[test[0]]:g}, so it has no AUC; choose "
            f"other rows, or leave {ranking[0]!r} out of metrics"
        )
    findings = list(study.findings)
    if not study.leaky:
        text = (
            "The validation rows are no more linked to the training rows than future rows will be, "
            "so there is nothing to correct: cvc_* will equal cv_*."
        )
        findings.append(found("nothing_to_correct", text))
    findings += as_findings(check_dataset(X, collate_fn), FitWarning)
    return with_few_blocked_folds(replace(study, findings=findings))


def _positions(validation: Any, n_rows: int) -> Rows:
    if isinstance(validation, Subset):
        if (whole := count_rows(validation.dataset)) != n_rows:
            raise ValueError(f"validation is a Subset of {whole} rows but X has {n_rows}")
        validation = validation.indices
    if isinstance(validation, Dataset | DataLoader):
        raise TypeError(
            "validation must be positions in X, a boolean mask or a Subset from random_split, "
            f"got a {type(validation).__name__}"
        )
    rows = to_numpy(validation)
    if rows.dtype.kind == "b" and rows.ndim == 1:
        if len(rows) != n_rows:
            raise ValueError(f"validation is a mask of {len(rows)} rows but X has {n_rows}")
        rows = np.flatnonzero(rows)
    if not rows.size:
        raise ValueError("validation is empty; it must hold the positions of the held-out rows")
    if rows.ndim != 1 or rows.dtype.kind not in "iu":
        raise TypeError(
            f"validation must be positions in X or a boolean mask, got {validation!r:.80}"
        )
    if (outside := (rows < 0) | (rows >= n_rows)).any():
        raise ValueError(
            f"validation holds row {rows[outside][0]}, which is out of range: "
            f"X has rows 0 to {n_rows - 1}"
        )
    distinct, counts = np.unique(rows, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"validation holds row {distinct[counts.argmax()]} more than once")
    if len(distinct) == n_rows:
        raise ValueError(f"validation holds all {n_rows} rows of X, which leaves none to train on")
    return distinct.astype(np.intp)
