"""The input layer of both net learners and the callback: rows of X as a net takes them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cvc_torch.findings.finding import found
from cvc_torch.inputs import Fields, Floats, Inputs, Rows, check_inputs, count_rows
from cvc_torch.inputs.containers import has_parts, read_item
from cvc_torch.inputs.own_labels import field_at, named_labels
from cvc_torch.inputs.trees import (
    Tree,
    differ,
    fields_of,
    leaves,
    map_tensors,
    map_with_paths,
    tensors_of,
    with_fields,
    without_fields,
)
from cvc_torch.learners.net.feeding.calling import Forward, find_call
from cvc_torch.learners.net.feeding.readers import Collate, is_arrays, reader_for
from cvc_torch.seeding import seeded_globals

# The most entries of X to score at once, unless a training batch has more.
_SCORING_ENTRIES = 2**19
_TRIAL_ROWS, _REREAD_ITEMS = 3, 24
RANDOM_ITEMS = found(
    "random_items",
    "Two reads of an item of X differ, so the rows that are scored are augmented too, and every "
    "estimate is too bad.",
)


class Feeder:
    """Indexes, collates and moves X for `net`, and calls the net. Neither is ever changed.

    Inputs are a tensor, or a tree of them, and never hold the labels that X may have.

    Args:
        collate_fn: Makes a batch of a list of items, as in a DataLoader.
        forward: Called as `forward(net, inputs)`, if the net is not to be called directly.
        offset: A known part of each row's score, shape (n,).

    Attributes:
        dtype, device: Those of the net's weights.
        trial_rows: A few rows to try a net on.
        stackable: Whether the batches of several fits can be read as one.
        around_call: Gives a context for each call of the net.
        has_labels: Whether X's items have labels, which `labelled` replaces.
    """

    def __init__(
        self,
        X: Inputs,
        net: nn.Module,
        batch_size: int,
        *,
        collate_fn: Collate | None = None,
        forward: Forward | None = None,
        offset: Floats | None = None,
    ) -> None:
        weight = next((p for p in net.parameters() if p.is_floating_point()), torch.empty(0))
        self.dtype, self.device = weight.dtype, weight.device
        self.around_call: Callable[[], AbstractContextManager[Any]] = nullcontext
        X = _checked(X)
        self.n_rows, self._forward, self._offset = count_rows(X), forward, offset
        self.trial_rows = np.linspace(0, self.n_rows - 1, _TRIAL_ROWS).astype(np.intp)
        with seeded_globals(0):
            self._reader = reader_for(X, collate_fn)
            batch = self._reader.read(self.trial_rows)
        self.has_labels = bool(self._reader.label_keys or named_labels(batch))
        batch = self._unlabelled(batch)
        may_skip = not isinstance(X, Fields)
        self._call = find_call(
            net, batch, self.dtype, self.device, forward=forward, may_skip=may_skip
        )
        self._reader.keep(self._converted)
        inputs = self._call.select(batch)
        self.stackable = collate_fn is None and all(torch.is_tensor(x) for _, x in leaves(inputs))
        # Padding may depend on the batch, so collated rows are scored in batches of the usual size.
        entries = sum(t.numel() for t in tensors_of(inputs)) // _TRIAL_ROWS
        fitting = _SCORING_ENTRIES // max(1, entries) if self.stackable else 1
        self._scoring_rows = max(batch_size, fitting)

    def __getitem__(self, rows: Rows | list[int]) -> Tree:
        """The inputs of `rows`, which may have shape (members, rows) if the feeder is stackable."""
        rows = np.asarray(rows)
        batch = self._unlabelled(self._reader.read(rows.reshape(-1)))
        inputs = self._converted(self._call.select(batch))
        if rows.ndim == 1:
            return inputs
        return map_tensors(lambda t: t.reshape(rows.shape + t.shape[1:]), inputs)

    def call(self, net: Callable[..., Any], inputs: Tree) -> Any:
        """What the net returns for inputs from this feeder."""
        with self.around_call():
            return (self._forward or self._call)(net, inputs)

    def with_offset(self, outputs: Tensor, rows: Rows) -> Tensor:
        """Outputs (*rows.shape, 1) plus the rows' offsets, if there are any."""
        if self._offset is None:
            return outputs
        dtype = torch.promote_types(outputs.dtype, torch.float32)
        return outputs + torch.from_numpy(self._offset[rows][..., None]).to(self.device, dtype)

    def labelled(
        self, rows: Rows, labels: Sequence[Any], augment: Callable[[Tree], Tree] | None = None
    ) -> Tree:
        """The batch that the user's loader would yield if the items had these labels.

        Labels take the type and shape of the items' own. Nothing is moved or cast, except that
        `augment` gets the inputs as the net does, and what it returns takes their places.
        """
        batch = self._reader.read(np.asarray(rows), list(labels))
        if augment is None:
            return batch
        inputs = self._call.select(self._unlabelled(batch))
        augmented = augment(self._converted(inputs))
        if not isinstance(batch, Mapping | tuple) and self._call.spread:
            return with_fields(batch, augmented)
        if not fields_of(batch):
            return with_fields(augmented, {k: field_at(batch, k) for k in named_labels(batch)})
        pairs = zip(leaves(inputs), leaves(augmented), strict=True)
        new = {id(old): leaf for (_, old), (_, leaf) in pairs}
        return map_with_paths(lambda _, leaf: new.get(id(leaf), leaf), batch)

    def parts(self, rows: Rows) -> list[Rows]:
        """`rows` in order, cut into batches of a size that suits scoring."""
        if len(rows) <= self._scoring_rows:
            return [rows]
        if self.stackable:
            return np.array_split(rows, -(-len(rows) // self._scoring_rows))
        return np.split(rows, range(self._scoring_rows, len(rows), self._scoring_rows))

    def batches(self, rows: Rows) -> Iterator[Tree]:
        """The inputs of each of `parts(rows)`."""
        return (self[part] for part in self.parts(rows))

    def _unlabelled(self, batch: Tree) -> Tree:
        if isinstance(batch, Tensor):
            return batch
        batch = _without_named_labels(without_fields(batch, self._reader.label_keys))
        return batch[0] if type(batch) is tuple and len(batch) == 1 else batch

    def _converted(self, inputs: Tree) -> Tree:
        return self._call.convert(inputs, self.device)


def _checked(X: Inputs) -> Inputs:
    """X from a Problem that was built by hand may be unchecked."""
    return Fields(X) if isinstance(X, tuple) and has_parts(X) else check_inputs(X)


def _without_named_labels(tree: Tree) -> Tree:
    tree = without_fields(tree, named_labels(tree))
    if isinstance(tree, list) or not (fields := fields_of(tree)):
        return tree
    return with_fields(tree, {key: _without_named_labels(part) for key, part in fields.items()})


def check_dataset(X: Inputs, collate_fn: Collate | None = None) -> list[str]:
    """Read lazy items once, so that a bad one stops the call before any training.

    Returns:
        A warning if the items are random.
    """
    X = _checked(X)
    if is_arrays(X) and collate_fn is None:
        return []
    with seeded_globals(0):
        shapes = _shapes(read_item(X, 0))
        for row in range(count_rows(X)):
            item = read_item(X, row)
            if collate_fn is None and (own := _shapes(item)) != shapes:
                raise ValueError(
                    f"X must have items of one shape, but item 0 has {shapes} and item {row} has "
                    f"{own}; for ragged items, pass collate_fn="
                )
            if not all(_is_finite(leaf) for _, leaf in leaves(item)):
                raise ValueError(f"X must be finite, but item {row} has NaN or infinite values")
        return [RANDOM_ITEMS] if has_random_items(X) else []


def has_random_items(X: Inputs) -> bool:
    """Whether two reads of some item differ. This draws from the global generators."""
    rows = np.linspace(0, count_rows(X) - 1, _REREAD_ITEMS).astype(int).tolist()
    return any(differ(_copied(read_item(X, row)), read_item(X, row)) for row in rows)


def _copied(item: Tree) -> Tree:
    return map_tensors(torch.clone, item)


def _shapes(item: Tree) -> str:
    return ", ".join(str(tuple(getattr(leaf, "shape", ()))) for _, leaf in leaves(item))


def _is_finite(leaf: Any) -> bool:
    if isinstance(leaf, Tensor):
        return leaf.layout != torch.strided or bool(leaf.isfinite().all())
    is_real = (
        isinstance(leaf, float | np.ndarray | np.floating) and np.asarray(leaf).dtype.kind == "f"
    )
    return not is_real or bool(np.isfinite(leaf).all())
