"""What can go wrong with a fit. Each phrase completes the sentence "3 of 10 fits ..."."""

import textwrap
from collections import Counter
from collections.abc import Sequence

from cvc_torch.exceptions import FitError
from cvc_torch.findings.finding import Finding, found

NOT_FINITE = "gave NaN or infinite scores"
RAISED = "raised an error"
LOSS_ROSE = "diverged: their training loss more than doubled"
DIVERGED = "gave scores far outside the range of the labels (divergence or extrapolation)"
SATURATED = "predicted a mean at the edge of its range (separation, or probabilities of 0 or 1)"
NOT_CONVERGED = "did not converge"
SEPARATED = "separated: the features predict some labels perfectly, so coefficients are arbitrary"
UNBOUNDED = "found labels (almost) constant within clusters, so a variance has no finite estimate"
ONE_CLASS = "had one label only among their training rows and predicted a constant"
ABSENT_CLASS = "had no training row of class"
OWN_RULE = (
    "predict classes by a rule of their own, whereas the metrics take the most probable class "
    "(of two, they cut at a probability of 0.5)"
)
MEANS = "seem to have returned means (probabilities or rates), which are read as scores"
ALREADY_TRAINED = (
    "started from fixed weights that already predict the labels (if make_net loads a net that "
    "was trained on these rows, every estimate is too good, blocked CV included)"
)
_LONGEST_ERROR = 300
# A trouble is known by how it begins. The cache stores it as text, so these phrases must stay.
_CODES = {
    NOT_FINITE: "not_finite",
    RAISED: "raised",
    LOSS_ROSE: "loss_rose",
    DIVERGED: "far_scores",
    SATURATED: "saturated",
    NOT_CONVERGED: "not_converged",
    SEPARATED: "separated",
    UNBOUNDED: "unbounded_variance",
    ONE_CLASS: "one_label",
    ABSENT_CLASS: "absent_class",
    OWN_RULE: "own_rule",
    MEANS: "means_as_scores",
    ALREADY_TRAINED: "already_trained",
}


def code_of(trouble: str) -> str:
    """The code of its finding. A user's own learner may report any other trouble."""
    known = (code for phrase, code in _CODES.items() if trouble.startswith(phrase))
    return next(known, "fit_trouble")


def is_unusable(trouble: str | None) -> bool:
    """Whether a fit with this trouble has no scores to go by."""
    return trouble is not None and trouble.startswith((NOT_FINITE, RAISED))


def describe_error(error: Exception) -> str:
    """Its type and the start of its message, on one line."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", _LONGEST_ERROR)


def divergence(fits: str) -> FitError:
    """The error for fits without usable scores; `fits` is the subject, such as "3 of 10 fits"."""
    return FitError(str(found("not_finite", f"{fits} diverged: they {NOT_FINITE}.")))


def describe_trouble(troubles: Sequence[str | None], kind: str) -> list[Finding]:
    """A warning for each kind of trouble among these fits."""
    findings = []
    for trouble, count in Counter(filter(None, troubles)).items():
        fate = "they are left out" if is_unusable(trouble) else "they count in the estimates"
        text = f"{count} of {len(troubles)} {kind} fits {trouble}; {fate}."
        findings.append(found(code_of(trouble), text, kind))
    return findings
