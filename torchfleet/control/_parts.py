"""What the parts of a controller are told, and the bases of learners, schedules and safeguards.

Subclass a part to replace it. In the shapes, H is the number of agents in this process and h the
number being refitted. With memory, a row's `u` is `[past; u]`: the rest of the window, then the
input. So `[x; u]` is always the state that the model sees, and then the input. `Design` says what
moves and measured disturbances add to that state. A learner takes disturbances for further inputs.
"""

import inspect
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from .._base._group import Group
from ..data._psi import feature_count
from ..data._transitions import Transitions
from ..data._window import Window
from ..model._dynamics import SharedDynamics
from ..model.bayes._posterior import Posterior
from ..solve._lyapunov import is_stable
from ..solve._riccati import cost_to_go
from ._layout import Layout
from ._maps import WithoutMoves
from ._thresholds import Thresholds

NO_MEMORY = Window()

_T = TypeVar("_T")
Saved: TypeAlias = Annotated[_T, "saved"]  # marks an attribute of a part for `state_dict`


@dataclass(frozen=True)
class Setup:
    """What a controller was told: K0 (H, du, dx), Q (H, dx, dx), R (H, du, du), and the rest.

    Attributes:
        features: the map of a row's `x` and `u`.
        first_law: what was given as K0. `K0` is zero unless that was a gain.
        window: the longest that a model may use. With `finds_memory`, it may use less.
        limits: the least and the greatest inputs, each (H, du).
        solver: for Riccati equations, as in `lqr`.
        first_agent: the number, in the whole fleet, of this process's first agent.
        thresholds: what the supervisor and the monitors go by, the budget among them.
        move_cost: (H, du, du) S, or None.
        rate_limits: the least and the greatest moves, each (H, du).
        disturbances, angles: as declared.
    """

    K0: Tensor
    Q: Tensor
    R: Tensor
    features: nn.Module | None
    seed: int
    group: Group
    fleet_size: int
    first_law: Literal["gain", "function", "none"] = "gain"
    window: Window = NO_MEMORY
    finds_memory: bool = False
    limits: tuple[Tensor, Tensor] | None = None
    solver: str = "auto"
    first_agent: int = 0
    thresholds: Thresholds = Thresholds()
    move_cost: Tensor | None = None
    rate_limits: tuple[Tensor, Tensor] | None = None
    disturbances: int = 0
    angles: tuple[int, ...] = ()

    @cached_property
    def layout(self) -> Layout:
        """Of the state that a law sees, with the longest window."""
        moves = self.move_cost is not None or self.rate_limits is not None
        return Layout(self.window, self.K0.shape[2], self.K0.shape[1], self.disturbances, moves)

    @property
    def for_model(self) -> "Setup":
        """What the learner is told: its inputs are `[d; u]`, and it knows nothing of moves."""
        if not self.layout.added:
            return self
        nd, features = self.disturbances, self.features
        R = nn.functional.pad(self.R, (nd, 0, nd, 0))
        R[:, :nd, :nd] = torch.eye(nd).to(R)
        features = features.features if isinstance(features, WithoutMoves) else features
        plain = replace(self, limits=None, move_cost=None, rate_limits=None, disturbances=0)
        return replace(plain, K0=nn.functional.pad(self.K0, (0, 0, nd, 0)), R=R, features=features)

    def state_cost(self, size: int) -> Tensor:
        """(H, size, size) Q for a law's state of any window, with the cost of the latest move."""
        past = size - self.Q.shape[1]
        Q = nn.functional.pad(self.Q, (0, past, 0, past))
        return Q if self.move_cost is None else Q + self.layout.move_cost(self.move_cost, size)

    @cached_property
    def state_size(self) -> int:
        """The length of a law's longest state; dx without memory, moves or disturbances."""
        return self.layout.size

    @property
    def feature_size(self) -> int:
        """n, the length of ψ."""
        _, du, dx = self.K0.shape
        return feature_count(self.features, dx, self.state_size - dx + du)


@dataclass(frozen=True)
class Estimate:
    """What a learner believes of the agents that it was asked about.

    Attributes:
        weights: (h, dx, n) for `x⁺ = weights @ ψ(x, u)`; by default that is `[A B]`.
        posterior: their uncertainty. Without it, `StabilityGate` lets every gain pass.
        recheck: (h,) steps after which the learner wants another look at each agent; inf if none.
        offset: (h, dx) a constant to add to `x⁺`, where ψ has none.
        window: the part of the longest window that the weights use; all of it by default.
        support: (h, ds, ds) projects that part onto the values that it can take.
        provisional: the model's form is still open, so it may size exploration but not be played.
    """

    weights: Tensor
    posterior: Posterior | None = None
    recheck: Tensor | None = None
    offset: Tensor | None = None
    window: Window | None = None
    support: Tensor | None = None
    provisional: bool = False


@dataclass(frozen=True)
class Design:
    """An estimate's linear model, and the law `u = K s + offset` for it.

    The state s has ds entries. It is the measurement x, and then any past that the model uses.
    With a cost or a limit on moves, the last two inputs follow; and then any disturbances.

    Attributes:
        agents: (h,) whom it is for.
        step: how many steps have been observed.
        A, B, drift: the estimate's linearisation `s⁺ = A s + B u + drift`, taken where each agent
            has lately been, since that is where it is best known.
        level, slopes: (h, n) and (h, n, ds + du), the same for ψ: `level + slopes @ [s; u]`.
        K, P, ok: as from `lqr`, but with K0 and Q in place of a solution that is not ok.
        offset: (h, du).
        K0, Q, R: these agents' own, for s.
        anchored: (h,) whose K0 is a gain that is taken to stabilise.
        entries: (ds,) the places of s in the longest window.
        added: how many of them are for moves and disturbances.
    """

    agents: Tensor
    step: int
    estimate: Estimate
    A: Tensor
    B: Tensor
    drift: Tensor
    level: Tensor
    slopes: Tensor
    K: Tensor
    P: Tensor
    ok: Tensor
    # Defaults only keep the first eleven enough for a design that is made by hand.
    offset: Tensor = None  # type: ignore[assignment]
    K0: Tensor = None  # type: ignore[assignment]
    Q: Tensor = None  # type: ignore[assignment]
    R: Tensor = None  # type: ignore[assignment]
    anchored: Tensor = None  # type: ignore[assignment]
    entries: Tensor = None  # type: ignore[assignment]
    added: int = 0

    @property
    def has_memory(self) -> bool:
        """Whether the model sees more of the state than the measurement."""
        return self.A.shape[1] - self.added > self.estimate.weights.shape[1]

    def with_gain(self, K: Tensor) -> "Design":
        """The design that plays `K` (h, du, ds), with its cost-to-go. It is ok where stable."""
        ok = is_stable(self.A + self.B @ K) & self.estimate.weights.isfinite().all((1, 2))
        K, P = torch.where(ok[:, None, None], K, self.K0), self.Q.clone()
        P[ok] = cost_to_go(self.A[ok], self.B[ok], self.Q[ok], self.R[ok], K[ok])
        return replace(self, K=K, P=P, ok=ok)

    def noise(self, covariance: Tensor) -> Tensor:
        """(h, ds, ds) from that of the measurement's errors, (h, dx, dx): the past is exact."""
        past = self.A.shape[1] - covariance.shape[1]
        return nn.functional.pad(covariance, (0, past, 0, past)) if past else covariance


@dataclass(frozen=True)
class Aim:
    """Where a reference wants each agent.

    Attributes:
        state, following: (H, size) the longest window, now and one step on.
        input: (H, du) what takes it there.
    """

    state: Tensor
    following: Tensor
    input: Tensor


class Part:
    """`saved` names the attributes that belong in `state_dict`: tensors and plain types.

    An attribute that is annotated as `Saved[...]` is added to it.
    """

    saved: tuple[str, ...] = ()
    setup: Setup

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        hints = inspect.get_annotations(cls).items()
        marked = [name for name, hint in hints if "saved" in getattr(hint, "__metadata__", ())]
        if marked:
            cls.saved = (*cls.saved, *marked)

    def start(self, setup: Setup) -> None:
        """Called once, before any data. Call `super().start(setup)` first."""
        self.setup = setup

    def forget(self) -> None:
        """A state has been loaded: drop whatever was derived from the `saved` attributes."""

    def settings(self) -> dict[str, Any]:
        """Plain values that a controller must share with the one whose state it loads."""
        return {"part": type(self).__name__}


def saved_state(part: Part) -> dict[str, Any]:
    return {key.lstrip("_"): getattr(part, key) for key in part.saved}


class Learner(Part):
    """Turns rows into estimates."""

    shares = True  # whether `model.phi` is a basis that the agents share

    @property
    def model(self) -> SharedDynamics | None:
        """The latest model; None before the first fit."""
        return None

    def begin_epoch(self, steps: int) -> None:
        """The next epoch lasts `steps` steps."""

    def observe(self, data: Transitions) -> None:
        """Take in the next rows, in order. They never span two epochs."""
        raise NotImplementedError

    def expect_loads(self) -> None:
        """References are now followed, so a constant disturbance may act that ψ lacks."""

    def new_load(self, agents: Tensor) -> None:
        """From the next row on, another constant disturbance acts on the (h,) `agents`."""

    def hurry(self, urgent: bool) -> None:
        """Before `refit`: whether states grow so fast that any estimate is better than none."""

    def alarm(self, agents: Tensor) -> None:
        """The safeguard has just sent the agents flagged in (H,) back to K0."""

    def refit(self) -> Estimate | None:
        """At the end of an epoch: an estimate for every agent, or None if it is too early."""
        raise NotImplementedError

    def review(self, agents: Tensor) -> Estimate | None:
        """Within an epoch: an estimate for the (h,) `agents` alone, or None to wait for `refit`."""
        return None


class Schedule(Part):
    """Says when to refit, and how much to explore."""

    def epoch_end(self, epoch: int, step: int) -> int:
        """The step at which epoch number `epoch`, from 1, ends if it begins after `step`."""
        raise NotImplementedError

    def observe(self, data: Transitions) -> None:
        """See the same rows as the learner."""

    def exploration(self, epoch: int, design: Design | None, learned: Tensor) -> Tensor:
        """(h, du, du): the factor F of the noise `F g` added to the input, with `g ~ N(0, I)`.

        `learned` (h,) flags the agents that play the design's gain. Without a design, h is H.
        """
        raise NotImplementedError


class Safeguard(Part):
    """Decides who may play a learned gain, and sends the others back to K0."""

    final = False  # whether a refusal or an alarm means K0 for good, without exploration

    def admit(self, design: Design) -> Tensor:
        """(h,) the agents that may play the design's gain."""
        return design.ok

    def arm(self, design: Design, learned: Tensor, exploration: Tensor) -> None:
        """Prepare to watch the design's agents, as they will now play."""

    def aim(self, aim: Aim | None) -> None:
        """Before `watch`, once references are followed: where the agents should be in that row."""

    def screen(self, x: Tensor) -> Tensor | None:
        """Before acting: alarms (H, T) for the states (H, T, dx), or None. It keeps no state."""
        return None

    def watch(self, rows: Tensor) -> Tensor | None:
        """After acting: alarms (H, T) for the rows `[x; u; x_next]`, or None. It keeps no state."""
        return None

    def discard(self, rows: Tensor, step: int, mask: Tensor | None) -> Tensor | None:
        """Once, for rows on which `watch` did not return None: (H, T) those not to learn from.

        `step` steps came before them, and `mask` (H, T) is False for rows that do not count anyway.
        """
        return None

    def alarm(self, agents: Tensor, step: int, row: Tensor | None) -> Tensor:
        """The agents flagged in (H,) are back on K0. Returns (H,) the steps until their review.

        `row` (H, 1, 2 dx + du) is what `watch` objected to, or None if `screen` did.
        """
        return torch.full(agents.shape, math.inf, dtype=torch.float64, device=agents.device)
