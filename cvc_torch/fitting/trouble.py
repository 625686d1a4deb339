"""What can go wrong with a fit, and what the user can do about it."""

from collections import Counter
from collections.abc import Sequence
from typing import Self

from cvc_torch.exceptions import FitError


class Trouble(str):
    """Completes the sentence "3 of 10 fits ...", and carries a sentence of advice."""

    advice: str

    def __new__(cls, text: str, advice: str = "") -> Self:
        trouble = super().__new__(cls, text)
        trouble.advice = advice
        return trouble


_LOWER_THE_RATE = "Lower the learning rate, or scale the inputs and labels."
NOT_FINITE = Trouble("gave NaN or infinite scores", _LOWER_THE_RATE)
LOSS_ROSE = Trouble("diverged: their training loss more than doubled", _LOWER_THE_RATE)
DIVERGED = Trouble(
    "gave scores far outside the range of the labels (divergence or extrapolation)", _LOWER_THE_RATE
)
SATURATED: str = Trouble(
    "predicted a mean at the edge of its range (separation, or probabilities of 0 or 1)",
    "Smooth or calibrate its predictions, or use a metric such as the AUC.",
)
NOT_CONVERGED = Trouble(
    "did not converge", "Allow the learner more iterations, or scale the inputs."
)
SEPARATED = Trouble(
    "separated: the features predict some labels perfectly, so coefficients are arbitrary",
    "Use fewer features, or a regularised learner.",
)
UNBOUNDED = Trouble(
    "found labels (almost) constant within clusters, so a variance has no finite estimate",
    "Use a learner without effects, such as a logistic regression.",
)
ONE_CLASS = Trouble(
    "had one label only among their training rows and predicted a constant",
    "Use more folds, or stratified ones.",
)
OWN_RULE = Trouble(
    "predict classes by a rule of their own, whereas the metrics take the most probable class "
    "(of two, they cut at a probability of 0.5)",
    "Give the rule as a Metric of the probabilities.",
)
MEANS = Trouble(
    "seem to have returned means (probabilities or rates), which are read as scores",
    "If so, every number is wrong: let fit_predict return logits or log rates, as "
    "problem.family.clipped_score(means) does.",
)
ALREADY_TRAINED = Trouble(
    "started from fixed weights that already predict the labels (if make_net loads a net that "
    "was trained on these rows, every estimate is too good, blocked CV included)"
)


def advice_for(trouble: str | None) -> str:
    """What to do about it; nothing is known for the plain string of a user's learner."""
    return trouble.advice if isinstance(trouble, Trouble) else ""


def divergence(fits: str) -> FitError:
    """The error for fits without usable scores; `fits` is the subject, such as "3 of 10 fits"."""
    return FitError(f"{fits} diverged: they {NOT_FINITE}. {NOT_FINITE.advice}")


def describe_trouble(troubles: Sequence[str | None], kind: str) -> list[str]:
    """For each kind of trouble among these fits, what it was and what to do."""
    sentences = []
    for trouble, count in Counter(filter(None, troubles)).items():
        fate = "they are left out" if trouble == NOT_FINITE else "they count in the estimates"
        text = f"{count} of {len(troubles)} {kind} fits {trouble}; {fate}. {advice_for(trouble)}"
        sentences.append(text.rstrip())
    return sentences
