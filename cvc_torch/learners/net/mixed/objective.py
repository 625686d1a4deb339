"""What the objectives for clusters and for pairs have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.fitting.protocol import Fit
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import to_scores
from cvc_torch.learners.net.mixed.components import Components, TrainableComponents
from cvc_torch.learners.net.training import Step
from cvc_torch.nn.devices import send_indices

# Arrays that describe one batch of one member, or those of all members, stacked. First come the
# rows of X, then their labels.
Batch = tuple[NDArray[Any], ...]


@dataclass(frozen=True, eq=False)
class Member:
    """One fit and where it starts, with the terms and its net's scores on its training rows.

    Attributes:
        n_finest: How many of the first terms are coefficients of the finest clusters.
    """

    fit: Fit
    start: Components
    terms: Sequence[Effect]
    n_finest: int
    scores: Floats


def covariates(terms: Sequence[Effect]) -> Floats:
    """What each term is multiplied by on each row, shape (n, terms): 1, except for a slope."""
    groupings = (term.as_grouping() for term in terms)
    return np.column_stack([own.values if own else np.ones(len(terms[0])) for own in groupings])


class MixedObjective(ABC):
    """Minus a marginal log-likelihood per row, with its variances trained beside the nets.

    Attributes:
        components: The members' variances and the like.
    """

    def __init__(
        self, members: Sequence[Member], family: Family, feeder: Feeder, epochs: int, width: int
    ) -> None:
        self._members, self._family, self._width = members, family, width
        self._feeder = feeder
        dtype = torch.promote_types(feeder.dtype, torch.float32)
        self._loss_scales = torch.ones(len(members), dtype=dtype, device=feeder.device)
        self.lengths = [epochs * self._steps_per_epoch(member) for member in members]
        starts = [member.start for member in members]
        self.components = TrainableComponents(
            members[0].terms, starts, self.lengths, self._loss_scales
        )
        self._levels = torch.zeros_like(self._loss_scales)

    def steps(self) -> Iterator[Step]:
        for batches in zip(*map(self._batches, self._members), strict=True):
            rows, labels, *layout = (np.stack(part) for part in zip(*batches, strict=True))
            yield rows, partial(self._loss, rows, self._floats(labels), tuple(layout))

    def update(self) -> None:
        self.components.update(self._loss_scales, self._levels)

    def finish_member(self, member: int) -> None:
        self.components.finish_member(member)

    @abstractmethod
    def _steps_per_epoch(self, member: Member) -> int: ...

    @abstractmethod
    def _batches(self, member: Member) -> Iterator[Batch]:
        """A member's batches without end. They must not depend on its labels."""

    @abstractmethod
    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, parameters: list[Tensor]
    ) -> Tensor:
        """One sum per member, for scores (members, width, *score_shape).

        `layout` holds the batch's arrays after the labels, and `parameters` each term's variance
        and any range, shape (members, 1 or 2).
        """

    def _loss(self, rows: Rows, y: Tensor, layout: Batch, outputs: Tensor) -> Tensor:
        intercepts, dispersion, parameters = self.components.values()
        outputs = self._feeder.with_offset(outputs, rows)
        scores = to_scores(outputs, self._family).to(y.dtype) + intercepts[:, None]
        self._levels = scores.detach().mean(1)
        if self._family.has_dispersion:
            # The scale of a squared error, so that a learning rate means what it does unmixed.
            self._loss_scales = 2 * dispersion.detach()
        log_likelihoods = self._log_likelihoods(scores, y, layout, dispersion, parameters)
        return -(self._loss_scales * log_likelihoods).sum() / self._width

    def _floats(self, values: NDArray[Any]) -> Tensor:
        return torch.from_numpy(values).to(self._loss_scales)

    def _indices(self, *arrays: NDArray[Any]) -> list[Tensor]:
        return send_indices(self._loss_scales.device, *arrays)
