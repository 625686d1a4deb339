import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import cvc_torch as cvc
from tests.lightning.toys import clustered, fit


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_findings_that_differ_only_in_a_number_are_both_kept_once():
    data, rows = clustered(), np.arange(160)
    options = {
        "effects": [cvc.Clusters(rows % 5), cvc.Clusters(rows % 7)],
        "generator": cvc.Generator(np.zeros(160), [1.0, 1.0]),
        "pairs": 2,
    }
    fit(data, [callback := data.callback(**options, method="hot_start")])
    split = [(data.train, data.validation)]
    result = cvc.cross_validate(LogisticRegression(), data.X, data.y, cv=split, **options)
    for findings in (callback.findings, result.findings):
        subjects = [own.subject for own in findings if own.code == "few_units"]
        assert subjects == ["clusters 1", "clusters 2"]
    # Each of the three epochs gives this one.
    assert [own.code for own in callback.findings].count("partial_method") == 1
