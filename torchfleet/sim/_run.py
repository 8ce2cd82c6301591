"""The figures of a simulation, and how they go to TensorBoard."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base._group import Group, fleet_sum
from ..control._controller import Controller
from ..model._basis import subspace_distance

_TRACED_AGENTS, _TRACED_STEPS = 3, 4000
_TAGS = ("cost/mean", "regret/mean", "excess_cost/mean", "tracking_error/mean")


class Trace(NamedTuple):
    """The measurement `x` and the `reference` (agents, m, dx) at evenly spaced `times` (m,)."""

    times: Tensor
    x: Tensor
    reference: Tensor

    @classmethod
    def empty(cls, steps: int, like: Tensor) -> "Trace":
        """Room for a run of `steps` steps whose measurements are `like` (H, dx)."""
        times = torch.arange(0, steps, -(-steps // _TRACED_STEPS), device=like.device)
        shape = min(len(like), _TRACED_AGENTS), len(times), like.shape[1]
        return cls(times, like.new_zeros(shape), like.new_zeros(shape))

    def record(self, time: int, x: Tensor, reference: Tensor) -> None:
        """Keep what is due of the steps (H, T, dx) from `time` on."""
        due = (self.times >= time) & (self.times < time + x.shape[1])
        for kept, values in ((self.x, x), (self.reference, reference)):
            kept[:, due] = values[: len(kept), self.times[due] - time]


@dataclass(frozen=True)
class Run:
    """What `simulate` measured.

    With hardware, x is the measurement, and LQG told everything stands for K*: `K*x` is what it
    would play after the same past. With a reference r, a step costs `(x - r)ᵀQ(x - r) + uᵀRu`, and
    that law is given r too. Regret is then the cost less that of a twin under that law in the same
    noise. It can be negative, since the law holds a set point even where drooping is cheaper.
    The same holds under a measured disturbance, with r = 0 if there is no reference. The law and
    its twin then get the forecast, whether or not the controller does.

    Attributes:
        times: (n,) the steps at which figures were taken; the last is `steps`.
        cost: (H, n) the cumulative cost C_T.
        regret: (H, n) `C_T - T J(K*)`, with J for the fleet's own noise.
        excess_cost: (H, n) `Σ (u - K*x)ᵀ(R + BᵀPB)(u - K*x)`: regret without its noise and end
            terms. For a `NonlinearFleet` both are the cost less that of its reference.
        subspace_distance: (n,); 1 before the first fit; None with no shared or no true basis.
        rank: (n,) of the shared basis; 0 before the first fit; None with no shared basis.
        on_K0: (n,) how many agents play K0; None if the controller does not say.
        tracking_error: (H, n) `Σ (x - r)ᵀQ(x - r)`; None with no reference.
        trace: the first three agents, at up to 4,000 steps; None with no reference.
    """

    times: Tensor
    cost: Tensor
    regret: Tensor
    excess_cost: Tensor
    subspace_distance: Tensor | None
    rank: Tensor | None
    on_K0: Tensor | None
    tracking_error: Tensor | None = None
    trace: Trace | None = None


def record_times(steps: int) -> list[int]:
    """At most 90 steps, which read well on both a linear and a logarithmic axis."""
    times = np.concatenate([np.geomspace(1, steps, 30), np.linspace(0, steps, 61)[1:]])
    return sorted({max(1, round(time)) for time in times.tolist()})


def fleet_figures(
    totals: Tensor, controller: Any, truth: Tensor | None, group: Group
) -> dict[str, float]:
    """The fleet-wide figures by their TensorBoard tags, from `totals` (3 or 4, H)."""
    on_K0 = getattr(controller, "on_K0", None)
    counts = totals.new_tensor([totals.shape[1], 0 if on_K0 is None else int(on_K0.sum())])
    *sums, agents, parked = fleet_sum(group, torch.cat([totals.sum(1), counts])).tolist()
    figures = {tag: total / agents for tag, total in zip(_TAGS, sums, strict=False)}
    if totals.shape[1]:
        figures["regret/agent_0"], figures["excess_cost/agent_0"] = totals[1:3, 0].tolist()
    if on_K0 is not None:
        figures["agents_on_K0"] = parked
    if isinstance(controller, Controller):
        figures |= controller._status().scalars(controller.on_K0, group)
    shares = controller.learner.shares if isinstance(controller, Controller) else True
    if shares and hasattr(controller, "model"):
        phi = getattr(controller.model, "phi", None)
        figures["rank"] = 0 if phi is None else phi.shape[1]
        if truth is not None and _models_matrices(controller, phi, truth):
            distance = 1 if phi is None else subspace_distance(phi, truth)
            figures["subspace_distance"] = float(distance)
    return figures


def _models_matrices(controller: Any, phi: Tensor | None, truth: Tensor) -> bool:
    """With a feature map, Φ lives in another space than the true basis."""
    if isinstance(controller, Controller):
        return controller.setup.features is None and (phi is None or len(phi) == len(truth))
    return phi is None or len(phi) == len(truth)


def as_run(
    times: list[int], totals: Tensor, figures: list[dict[str, float]], trace: Trace | None
) -> Run:
    def series(tag: str, dtype: torch.dtype) -> Tensor | None:
        if not all(tag in row for row in figures):
            return None
        return totals.new_tensor([row[tag] for row in figures]).to(dtype)

    return Run(
        torch.tensor(times, device=totals.device),
        totals[0],
        totals[1],
        totals[2],
        series("subspace_distance", torch.float64),
        series("rank", torch.int64),
        series("agents_on_K0", torch.int64),
        None if trace is None else totals[3],
        trace,
    )
