"""Notes and warnings as findings: their codes, and where those are kept, issued and listed."""

import ast
import copy
import dataclasses
import json
import pickle
import re
from pathlib import Path

import pytest

import cvc_torch as cvc
from cvc_torch.findings.codes import CODES
from cvc_torch.findings.finding import found, issue
from cvc_torch.fitting import trouble
from tests.helpers import LeastSquares, clustered, codes, finding, warns

pytestmark = pytest.mark.filterwarnings("error")
ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "results"
DATA = clustered(clusters=8, size=6)
EFFECT = cvc.Clusters(DATA.group, name="ward")
OPTIONS = {"family": "gaussian", "cv": 3, "pairs": 0}


class Frozen:
    def fit_predict(self, problem, fits):
        return [problem.X[fit.test, 0] for fit in fits]


def run(learner, effects=EFFECT):
    return cvc.cross_validate(learner, DATA.X, DATA.gaussian, effects=effects, **OPTIONS)


def described(result):
    """All of each finding, as two findings are equal whenever their sentences are."""
    return [(str(f), f.code, f.text, f.advice, f.subject, f.category) for f in result.findings]


@pytest.fixture(scope="module")
def result():
    with warns("ignores_labels"):
        return run(Frozen())


def test_findings_are_the_warnings_and_then_the_notes(result):
    assert codes(result) == ["ignores_labels", "few_units", "no_twins", "long_tail"]
    assert [own.category for own in result.findings] == [cvc.FitWarning, None, None, None]
    assert [own.subject for own in result.findings] == ["", "ward", "", "squared_error"]
    assert (result.warnings, result.notes) == (result.findings[:1], result.findings[1:])
    assert {type(own) for own in result.findings} == {cvc.Finding}
    assert {type(own) for own in result.warnings + result.notes} == {str}


def test_a_sentence_is_the_text_and_then_the_advice(result):
    warning, note = finding(result, "ignores_labels"), finding(result, "no_twins")
    assert warning.advice == CODES["ignores_labels"][1]
    assert warning == str(warning) == f"{warning.text} {warning.advice}"
    assert (note, note.advice) == (note.text, "")


def test_the_printed_result_ends_with_the_notes_and_warnings(result):
    printed = " ".join(str(result).split())
    assert printed.endswith(" ".join([*result.notes, f"Warning: {result.warnings[0]}"]))
    assert "Effect ward has 8 clusters to test on. That is too few" in printed
    assert "Warning: The learner gives the same scores whatever labels" in printed
    assert "use score() on new rows." in printed


def test_findings_survive_a_file(result, tmp_path):
    result.save(tmp_path / "result.json")
    assert described(cvc.Result.load(tmp_path / "result.json")) == described(result)


@pytest.mark.parametrize("protocol", range(2, pickle.HIGHEST_PROTOCOL + 1))
def test_findings_survive_a_pickle(result, protocol):
    assert described(pickle.loads(pickle.dumps(result, protocol))) == described(result)


def test_findings_survive_a_copy(result):
    assert described(copy.deepcopy(result)) == described(result)


def test_findings_follow_replaced_sentences(result):
    longer = dataclasses.replace(result, notes=("Mine.", *result.notes))
    warning, *notes = described(result)
    assert described(longer) == [warning, ("Mine.", "other", "Mine.", "", "", None), *notes]
    assert described(dataclasses.replace(result, notes=result.notes[1:])) == [warning, *notes[1:]]
    assert described(dataclasses.replace(result, warnings=())) == notes


def test_the_sentences_of_a_users_learner_have_no_code_of_their_own():
    class Cautious(LeastSquares):
        def check(self, problem):
            return ["Mind the gap."]

    with warns("other", "Mind the gap.", category=cvc.FitWarning):
        result = run(Cautious())
    own = finding(result, "other")
    assert (own.text, own.advice, own.category) == ("Mind the gap.", "", cvc.FitWarning)
    assert result.warnings == ("Mind the gap.",)


def test_the_sentences_of_a_users_effect_have_no_code_of_their_own():
    class Wards(cvc.Clusters):
        def design_notes(self):
            return ["Wards are small."]

        def design_warnings(self):
            return ["Wards were merged."]

    with warns("other", "Wards were merged.", category=cvc.CorrectionWarning):
        result = run(LeastSquares(), Wards(DATA.group, name="ward"))
    assert [(f, f.subject, f.category) for f in result.findings if f.code == "other"] == [
        ("Wards were merged.", "ward", cvc.CorrectionWarning),
        ("Wards are small.", "ward", None),
    ]


def stored_results(version):
    comparison = cvc.Comparison.load(STORED / f"comparison_v{version}.json")
    return [cvc.Result.load(STORED / f"result_v{version}.json"), *comparison.results.values()]


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_files_from_before_the_codes_give_other(version):
    for old in stored_results(version):
        assert old.findings == old.warnings + old.notes
        assert codes(old) == ["other"] * len(old.findings)


def test_a_warning_from_before_the_codes_is_still_a_warning(tmp_path):
    content = json.loads((STORED / "result_v5.json").read_text()) | {"version": 4}
    del content["findings"]
    (tmp_path / "old.json").write_text(json.dumps(content))
    old = cvc.Result.load(tmp_path / "old.json")
    assert codes(old) == ["other"] * 3
    assert [own.category for own in old.findings] == [cvc.CorrectionWarning, None, None]


def test_files_of_version_5_keep_their_codes():
    alone, *compared = stored_results(5)
    assert codes(alone) == ["ignores_labels", "few_units", "no_twins"]
    assert finding(alone, "ignores_labels").category is cvc.FitWarning
    assert finding(alone, "few_units").subject == "ward"
    assert [codes(own) for own in compared] == [codes(alone)[1:], codes(alone)]


def test_an_issued_warning_carries_its_code(result):
    with pytest.raises(cvc.FitWarning) as raised:
        run(Frozen())
    assert (raised.value.code, str(raised.value)) == ("ignores_labels", result.warnings[0])
    assert pickle.loads(pickle.dumps(raised.value)).code == "ignores_labels"
    assert cvc.FitWarning("No result records this.").code is None


def test_a_comparison_puts_the_learners_name_before_the_warning_alone():
    learners = {"line": LeastSquares(), "fixed": Frozen()}
    with pytest.warns(cvc.FitWarning) as caught:
        comparison = cvc.compare(learners, DATA.X, DATA.gaussian, effects=EFFECT, **OPTIONS)
    (issued,) = caught
    assert (issued.message.code, issued.filename) == ("ignores_labels", __file__)
    assert str(issued.message) == f"fixed: {finding(comparison['fixed'], 'ignores_labels')}"
    assert "ignores_labels" not in codes(comparison["line"])


def named_in_the_source():
    """The codes that are passed to `found`, and those that a `.code` is compared with."""
    made, compared = set(), set()
    for path in Path(cvc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "found":
                made |= strings_in(node.args[0])
            elif isinstance(node, ast.Compare) and getattr(node.left, "attr", "") == "code":
                compared |= strings_in(node)
    return made, compared


def strings_in(tree):
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return {value for value in constants if isinstance(value, str)}


def test_the_source_makes_every_code_and_names_no_other():
    made, compared = named_in_the_source()
    phrases = [v for name, v in vars(trouble).items() if name.isupper() and isinstance(v, str)]
    made |= {trouble.code_of(phrase) for phrase in [*phrases, "had a trouble of their own"]}
    assert made == set(CODES)
    assert compared | set(trouble._CODES.values()) <= {*CODES, "other"}


def test_the_manual_lists_every_code_with_its_class():
    page = (ROOT / "docs" / "findings.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| `?(\w+)", page, re.MULTILINE)
    kinds = {code: kind.__name__ if kind else "Note" for code, (kind, _) in CODES.items()}
    assert sorted(rows) == sorted((kinds | {"other": "Either"}).items())


def test_the_helpers_refuse_an_unknown_code(result):
    with pytest.raises(KeyError, match="few_unit"):
        assert "few_unit" not in codes(result)
    with pytest.raises(KeyError, match="few_unit"):
        finding(result, "few_unit")
    with pytest.raises(KeyError, match="drifts"), warns("drifts"):
        pass


def test_expecting_a_warning_fails_without_it_and_hides_no_other():
    drift, short = found("drift", "By 3."), found("short_series", "Too short.")
    with pytest.raises(AssertionError), warns("drift", "4"):
        issue([drift])
    with pytest.raises(cvc.CorrectionWarning, match="Too short"), warns("drift"):
        issue([drift, short])
