"""A note explains the numbers. A warning gives a reason to doubt them, and says what to do."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cvc_torch import exceptions
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.findings.codes import CODES

OTHER = "other"


class Finding(str):
    """A note or a warning. It is also its own sentence: the `text`, and then the `advice`.

    Attributes:
        code: Names its kind, and stays the same in later releases. It is "other" for a plain
            sentence from your own learner or effect, or from a file older than format version 5.
        text: What was found. The wording may change.
        advice: What to do about it, if anything.
        subject: The effect, metrics or kind of fit that it is about, if any.
        category: The class of a warning; None for a note.

    Example:
        >>> from cvc_torch import Clusters, score
        >>> result = score([0, 1, 0, 1], [0.2, 0.7, 0.4, 0.6], effects=Clusters(list("aabb")))
        >>> [(finding.code, finding.subject) for finding in result.findings]
        [('few_units', 'clusters'), ('rare_class', 'auc')]
    """

    code: str = OTHER
    text: str
    advice: str = ""
    subject: str = ""
    category: type[CorrectionWarning] | None = None

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".rstrip()

    def __repr__(self) -> str:
        return f"<Finding {self.code}: {self}>"


def found(code: str, text: str, subject: str = "") -> Finding:
    """The finding of this code, with the category and the advice that `CODES` gives it."""
    category, advice = CODES[code]
    return _finding(code, text, advice, subject, category)


def as_note(finding: Finding) -> Finding:
    """The finding where it is too slight to call for any action."""
    return _finding(finding.code, finding.text, "", finding.subject, None)


def as_findings(
    sentences: Iterable[str], category: type[CorrectionWarning] | None, subject: str = ""
) -> Iterator[Finding]:
    """What a learner or an effect has to say. The user's own give plain sentences."""
    for own in sentences:
        if isinstance(own, Finding):
            yield _finding(own.code, own.text, own.advice, own.subject or subject, category)
        else:
            yield _finding(OTHER, own, "", subject, category)


def issue(findings: Iterable[Finding], prefix: str = "", stacklevel: int = 1) -> None:
    """Pass the warnings among these on to Python's own machinery."""
    for finding in findings:
        if finding.category is not None:
            warning = finding.category(f"{prefix}{finding}")
            warning.code = finding.code
            warnings.warn(warning, stacklevel=stacklevel + 1)


def notes_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The notes as plain sentences."""
    return tuple(str(finding) for finding in findings if finding.category is None)


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The warnings as plain sentences."""
    return tuple(str(finding) for finding in findings if finding.category is not None)


def finding_to_json(finding: Finding) -> dict[str, Any]:
    """The stored form, which names the category."""
    return vars(finding) | {"category": finding.category and finding.category.__name__}


def finding_from_json(content: Mapping[str, Any]) -> Finding:
    """The inverse of `finding_to_json`."""
    category = content["category"] and getattr(exceptions, content["category"])
    return _finding(**{**content, "category": category})


def _finding(
    code: str, text: str, advice: str, subject: str, category: type[CorrectionWarning] | None
) -> Finding:
    finding = Finding(f"{text} {advice}".rstrip())
    finding.code, finding.text, finding.advice = code, text, advice
    finding.subject, finding.category = subject, category
    return finding
