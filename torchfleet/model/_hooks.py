"""Go through torch's wrapper around `Optimizer.step` only when it has something to do."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

_MODULE = sys.modules[Optimizer.__module__]


def hooked_if_needed(func: Callable[..., Any]) -> Callable[..., Any]:
    """The wrapper runs hooks and tells the profiler, and takes an eighth of a small iteration."""
    wrapped = Optimizer.profile_hook_step(func)

    @functools.wraps(func)
    def choose(optimizer: Optimizer, *args: Any, **options: Any) -> Any:
        return (wrapped if _is_watched(optimizer) else func)(optimizer, *args, **options)

    return choose


def _is_watched(optimizer: Optimizer) -> bool:
    try:
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _MODULE._global_optimizer_pre_hooks
            or _MODULE._global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        )
    except AttributeError:  # the names are torch's own, and may change
        return True
