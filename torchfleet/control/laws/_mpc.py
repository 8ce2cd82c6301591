"""The planning law: it chooses a planner, and answers for what that returns."""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._base._checks import whole_number
from ..._base._limits import check_numbers
from ..._base._problem import Limits, bounds
from .._maps import is_affine
from .._parts import Design, Setup
from ._law import Law, Situation
from ._lqr import LQRLaw
from ._objective import Cost, stage_cost
from ._planner import Planner
from ._quadratic import QuadraticPlanner
from ._sampling import SamplingPlanner

MAX_HORIZON = 1000


class MPCLaw(Law):
    """Plan `horizon` steps through the learned model, and play the first. See `AdaptiveMPC`.

    Attributes:
        infeasible: (H,) the steps at which the best plan still passed a state limit.
        unsolved: (H,) the steps at which the solver failed.
    """

    saved = ("infeasible", "unsolved", "plans")
    plans_moves = True

    def __init__(
        self, horizon: int = 20, state_limits: Limits | None = None, cost: Cost | None = None
    ) -> None:
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        if cost is not None and not callable(cost):
            raise ValueError(f"cost: expected a function cost(x, u), found {type(cost).__name__}")
        self._state_limits, self._cost, self._lqr = state_limits, cost, LQRLaw()

    def start(self, setup: Setup) -> None:
        agents, du, dx = setup.K0.shape
        size, steps = setup.state_size, self.horizon
        check_numbers("horizon", agents, steps * (du + size), steps * du + size + 1)
        inputs = setup.limits or bounds("input_limits", math.inf, agents, du, setup.K0)
        given = math.inf if self._state_limits is None else self._state_limits
        states = bounds("state_limits", given, agents, dx, setup.K0)
        low, high = (torch.cat(pair, 1) for pair in zip(inputs, states, strict=True))
        self._planner: Planner = QuadraticPlanner(steps, low, high)
        self._samples = self._cost is not None or not is_affine(setup.features)
        self.heeds_loads = not self._samples
        if self._samples:
            self._planner = SamplingPlanner(steps, low, high, self._cost)
        self._planner.start(setup)
        self.keeps_limits = bool(self._planner.limited[du:].any())
        super().start(setup)
        self._lqr.setup = setup
        self.infeasible, self.unsolved = (setup.K0.new_zeros(agents).long() for _ in range(2))

    @property
    def stage_cost(self) -> Callable[[Tensor], Tensor] | None:
        return None if self._cost is None else self._stage_cost

    def _stage_cost(self, z: Tensor) -> Tensor:
        assert self._cost is not None
        return stage_cost(self._cost, z, self.setup.K0.shape[2])

    def settings(self) -> dict[str, Any]:
        limits = torch.stack([self._planner.low, self._planner.high])[..., self._planner.du :]
        own = {"horizon": self.horizon, "cost": self._cost is not None}
        # The limits themselves would fill an error message. Adding zero makes -0.0 the same as 0.0.
        mark = zlib.crc32(repr((limits + 0.0).tolist()).encode())
        return super().settings() | own | {"state_limits": f"checksum {mark:08x}"}

    @property
    def plans(self) -> dict[str, Any]:
        return {name: getattr(self._planner, name) for name in self._planner.saved}

    @plans.setter
    def plans(self, saved: dict[str, Any]) -> None:
        for name, value in saved.items():
            setattr(self._planner, name, value)

    def forget(self) -> None:
        self._planner.setup = self._lqr.setup = self.setup
        self._planner.forget()

    def design(self, draft: Design) -> Design:
        design = self._lqr.design(draft)
        if not self._samples or self.setup.first_law != "none":
            return design
        # A plan needs no stabilisable linearisation, and there is nothing else to play.
        ok = draft.estimate.weights.isfinite().all((1, 2))
        return replace(design, ok=ok, offset=design.offset.where(design.ok[:, None], 0))

    def adopt(self, design: Design, learned: Tensor) -> None:
        self._planner.adopt(design)

    def observe(self, row: Tensor, counted: Tensor | None) -> None:
        self._planner.observe(row, counted)

    @torch.no_grad()
    def act(self, situation: Situation) -> Tensor:
        learned, self.bound, self.limited = situation.learned, None, None
        if not learned.any():
            return situation.u
        u, bound, infeasible, solved = self._planner.plan(situation)
        finite = u.isfinite().all(1)
        if self.keeps_limits:
            sides = self._planner.sides.view(len(u), self.horizon, -1)
            states = int(self._planner.limited[u.shape[1] :].sum())
            self.limited = sides[..., -states:].any((1, 2)) & learned
        slowed = self._samples or self.setup.rate_limits is not None
        self.bound = bound & learned if slowed else self.limited
        self.infeasible = self.infeasible + (infeasible & learned)
        self.unsolved = self.unsolved + (learned & ~(solved & finite))
        planned = ((bound | self._samples) & finite)[:, None]
        return torch.where(
            planned, u - situation.exploration, situation.u.nan_to_num(0.0, 0.0, 0.0)
        )
