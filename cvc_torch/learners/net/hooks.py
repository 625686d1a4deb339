"""The hooks on nets and optimisers, which PyTorch offers no public way to list."""

from importlib import import_module

from torch import nn, optim
from torch.nn.modules import module as global_hooks


def has_forward_hooks(net: nn.Module) -> bool:
    """Whether a call of some part runs more than its class's `forward`."""
    return bool(
        global_hooks._global_forward_hooks
        or global_hooks._global_forward_pre_hooks
        or any(
            m._forward_hooks or m._forward_pre_hooks or "forward" in vars(m) for m in net.modules()
        )
    )


def has_gradient_hooks(net: nn.Module) -> bool:
    """Whether anything watches the gradients of the net's parts or weights."""
    return bool(
        global_hooks._global_backward_hooks
        or global_hooks._global_backward_pre_hooks
        or any(part._backward_hooks or part._backward_pre_hooks for part in net.modules())
        or any(w._backward_hooks or w._post_accumulate_grad_hooks for w in net.parameters())
    )


def has_step_hooks(optimizer: optim.Optimizer) -> bool:
    """Whether anything runs around the optimiser's step, such as clipping by norm."""
    shared = import_module("torch.optim.optimizer")
    return bool(
        shared._global_optimizer_pre_hooks
        or shared._global_optimizer_post_hooks
        or optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or "step" in vars(optimizer)
    )


def copy_weight_hooks(source: nn.Module, duplicate: nn.Module) -> None:
    """Give a deep copy the hooks on its weights, which copying drops."""
    for old, new in zip(source.parameters(), duplicate.parameters(), strict=True):
        if not nn.parameter.is_lazy(old) and old.requires_grad:
            for hook in (old._backward_hooks or {}).values():
                new.register_hook(hook)
            for hook in (old._post_accumulate_grad_hooks or {}).values():
                new.register_post_accumulate_grad_hook(hook)
