"""The base of control laws, and what a law is told at each step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import eye_like
from ...data._psi import jacobian
from .._parts import Design, Estimate, Part, Setup


class Course(NamedTuple):
    """States (H, N + 1, ds) and inputs (H, N, du) that follow a reference.

    `load` (H, dx) is the estimated disturbance: the error that the linear model is expected to make
    in each step.
    """

    states: Tensor
    inputs: Tensor
    load: Tensor


@dataclass(frozen=True)
class Situation:
    """What a law answers.

    Attributes:
        state: (H, size) the measurement, and then the rest of the longest window.
        u: (H, du) the input of the design's linear law, which follows any reference.
        exploration: (H, du) what the loop will add to the law's input, before it clips the sum.
        learned: (H,) whose answer counts. The others play K0.
        fresh: (H,) who starts a new episode here.
        step: how many steps have been observed.
        reference: (H, N, dx) from now on, with the last entry held; or None.
        course: with a reference or a disturbance, gives the linear law's `Course` over a
            number of steps.
    """

    state: Tensor
    u: Tensor
    exploration: Tensor
    learned: Tensor
    fresh: Tensor
    step: int
    reference: Tensor | None = None
    course: Callable[[int], Course] | None = None


class Law(Part):
    """Decides the input, given a model, a cost and a reference.

    `design` gives a linear law at each refit, which is what the safeguards judge. `act` may go
    beyond it at each step.

    Attributes:
        linear: whether `act` returns the linear law's input as it is, so that it need not be
            called. It is False in a subclass with an `act` of its own.
        heeds_loads: whether, like a linear law, it estimates a disturbance under `Affine()`.
        plans_moves: whether it keeps `rate_limits` by itself. Otherwise the loop makes the linear
            law gentler where it would not.
        bound: (H,) or None: who left the linear law on purpose in the last `act`, to keep a limit
            or to follow a plan. They are not held to that law's cost-to-go.
        keeps_limits: whether it keeps limits on the state, as K0 does not. It then takes a new set
            point itself.
        limited: (H,) or None: whose last plan met such a limit. K0's cost is no measure of that
            step, so it is not charged.
    """

    linear = True
    heeds_loads = False
    plans_moves = False
    bound: Tensor | None = None
    keeps_limits = False
    limited: Tensor | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "act" in vars(cls) and "linear" not in vars(cls):
            cls.linear = False

    @property
    def stage_cost(self) -> Callable[[Tensor], Tensor] | None:
        """From `[error; u]` (H, N, dx + du) to the cost (H, N), if that is not the quadratic."""
        return None

    def design(self, draft: Design) -> Design:
        """`draft` with a law for its model, as from `draft.with_gain(K)`.

        It may run on another thread than `act`, so keep what you need in `adopt`, not here.
        """
        raise NotImplementedError

    def adopt(self, design: Design, learned: Tensor) -> None:
        """From now on, the design's agents that are flagged in (h,) play it."""

    def act(self, situation: Situation) -> Tensor:
        """(H, du) the inputs, before exploration and limits."""
        return situation.u

    def observe(self, row: Tensor, counted: Tensor | None) -> None:
        """See a step `[s; u; x_next]` (H, 1, ...), which holds for those flagged in (H,), or all.

        Only a law that is not `linear` is told.
        """


def linearise(
    setup: Setup, estimate: Estimate, agents: Tensor, point: Tensor, anchored: Tensor, step: int
) -> Design:
    """The draft of a design: the estimate's linear model at `point` (h, size + du), under K0."""
    K0, R = setup.K0[agents], setup.R[agents]
    _, du, dx = K0.shape
    if setup.features is None:
        level, slopes = 0 * point, eye_like(point).expand(len(point), -1, -1)
    else:
        value, slopes = jacobian(setup.features, point, dx)
        level = value - (slopes @ point[..., None])[..., 0]
    finite = estimate.weights.isfinite().all((1, 2))
    weights = torch.where(finite[:, None, None], estimate.weights, 0)
    drift = (weights @ level[..., None])[..., 0]
    if estimate.offset is not None:
        drift = drift + estimate.offset.nan_to_num(0.0, 0.0, 0.0)

    layout = setup.layout
    if estimate.window is not None:
        layout = layout._replace(window=estimate.window)
    entries = layout.within(setup.layout).to(agents)
    past = len(entries) - dx
    if setup.state_size > dx:
        slopes = torch.cat([slopes[..., entries], slopes[..., -du:]], 2)
    both = torch.cat([weights @ slopes, layout.shift(K0).expand(len(K0), -1, -1)], 1)
    A, B = both.split([dx + past, du], 2)
    if estimate.support is not None:
        support = eye_like(A).repeat(len(A), 1, 1)
        support[:, : layout.modelled, : layout.modelled] = estimate.support
        A, slopes = A @ support, torch.cat([slopes[..., :-du] @ support, slopes[..., -du:]], 2)
    K0, Q, drift = pad(K0, (0, past)), setup.state_cost(dx + past)[agents], pad(drift, (0, past))
    model = A.contiguous(), B.contiguous(), drift, level, slopes
    unsolved = K0, Q, torch.zeros_like(finite), K0.new_zeros(len(K0), du)
    draft = Design(agents, step, estimate, *model, *unsolved, K0, Q, R, anchored, entries)
    return replace(draft, added=layout.added)
