"""Groups of rows with an intercept, and perhaps slopes, of their own."""

from cvc_torch.effects.clusters.effect import Clusters

__all__ = ["Clusters"]
