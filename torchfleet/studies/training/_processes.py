"""Share a fleet among the processes that `torchrun` started."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from ..._base._group import Group, fleet_sum, is_first, shard_position
from ...model._dynamics import SharedDynamics
from ...sim._fleet import Fleet

_PATIENCE = timedelta(minutes=10)  # with a process that stalls; one that dies is noticed at once


@contextmanager
def processes() -> Iterator[Group]:
    """The group of all processes, or None if this one is alone."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield None
        return
    if dist.is_initialized():  # by the program that called us, which will also end it
        yield dist.group.WORLD
        return
    _take_turns()
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _take_turns() -> None:
    """On Linux, keep a thread that wakes from interrupting one that runs.

    When every core is in use, gloo's threads interrupt each other, and an exchange that takes half
    a millisecond waits several more for the scheduler.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def shard(fleet: Fleet, group: Group) -> Fleet:
    """This process's run of agents."""
    if group is None:
        return fleet
    rank, size = dist.get_rank(group), dist.get_world_size(group)
    if fleet.agents < size:
        raise ValueError(f"--agents: expected one for each of {size} processes, found {len(fleet)}")
    return fleet[fleet.agents * rank // size : fleet.agents * (rank + 1) // size]


def whole_model(model: SharedDynamics, group: Group) -> SharedDynamics:
    """The model with the agents of all processes, in the fleet's order."""
    if group is None:
        return model
    first, agents = shard_position(group, model.agents)
    state = model.state_dict()
    for name in ("theta", "residual"):
        padded = state[name].new_zeros(agents, *state[name].shape[1:])
        padded[first : first + model.agents] = state[name]
        state[name] = fleet_sum(group, padded)
    whole = SharedDynamics(model.state_dim, model.input_dim, model.rank, agents, model.features)
    whole.load_state_dict(state)
    whole._family, whole.disturbances = model._family, model.disturbances
    return whole.eval()


def from_first(group: Group, make: Callable[[], str]) -> str:
    """Call `make` in the first process alone, and give its text to all."""
    text = os.fsencode(make()) if is_first(group) else b""
    codes = torch.zeros(int(fleet_sum(group, torch.tensor(len(text)))), dtype=torch.int64)
    codes[: len(text)] = torch.tensor(list(text), dtype=torch.int64)
    return os.fsdecode(bytes(fleet_sum(group, codes).tolist()))
