"""The callback that logs CV_c while a module trains."""

from cvc_torch.lightning.callback.corrected_cv import CorrectedCV

__all__ = ["CorrectedCV"]
