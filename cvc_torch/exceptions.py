"""The warnings and the error that are the package's own."""


class CorrectionWarning(UserWarning):
    """A result needs care. The base of the other warnings, for filtering them all.

    Attributes:
        code: That of its `Finding`; None for a warning that no result records.

    Example:
        >>> issubclass(FitWarning, CorrectionWarning)
        True
    """

    code: str | None = None


class DisagreementWarning(CorrectionWarning):
    """CV_c and blocked CV differ by more than chance, so the effects may not describe the data.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DisagreementWarning)
    """


class FitWarning(CorrectionWarning):
    """Some fits diverged, separated or did not converge.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FitWarning)
    """


class RunWarning(CorrectionWarning):
    """The cache or the workers cannot be used. The result is sound, and does not record this."""


class FitError(RuntimeError):
    """Fits failed so badly that no estimate can be given.

    Example:
        >>> issubclass(FitError, RuntimeError)
        True
    """
