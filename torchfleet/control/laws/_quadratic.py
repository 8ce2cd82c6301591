"""The planner for a linear model and the quadratic cost."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...solve._horizon import Stages, inverse_root, unroll
from .._parts import Design, Setup
from ._law import Course, Situation
from ._planner import Planner
from ._probing import Probes, unknown_inputs
from ._program import Plan, Program
from ._soft_limits import soft_weights


class QuadraticPlanner(Planner):
    """Finds the cheapest departure v from the LQR law that keeps the limits.

    With `u = K (s - course) + course input + v`, the cost over an endless horizon is that law's
    plus `Σ vᵀ(R + BᵀPB)v`. So v is zero, and nothing is solved, while no limit is in the way.

    Attributes:
        probed: (H, du) how often each input has been probed.
    """

    saved = (*Planner.saved, "probed")

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.probed = torch.zeros_like(self.u)

    def forget(self) -> None:
        self._derived: tuple[Program, Tensor, Tensor, Course] | None = None
        self._probes = Probes(self.setup)

    def _kept(self, design: Design) -> dict[str, Tensor]:
        kept = super()._kept(design)
        return kept | {"unknown": unknown_inputs(self.setup, design, kept["noise"], kept["doubt"])}

    def plan(self, situation: Situation) -> Plan:
        plan = self._best(situation)
        wanted = self.model["unknown"] & Probes.allowed(self.probed, self.sums[:, -1:])
        if not wanted.any():
            return plan
        limits = self.low[:, : self.du], self.high[:, : self.du]
        u, probed = self._probes.apply(plan.u, wanted, *limits, situation.step)
        self.probed = self.probed + probed
        return plan._replace(u=u, bound=plan.bound | probed.any(1))

    def _best(self, situation: Situation) -> Plan:
        program, response, nudge, course = self._derive()
        if situation.course is not None:
            course = situation.course(self.horizon)
        du, dx, decided = self.du, self.dx, self.horizon * self.du
        gap = situation.state[:, self.entries] - course.states[:, 0]
        # Exploration is part of the plan, so it is cut short where it would break a limit.
        first = (nudge @ situation.exploration[..., None])[..., 0]
        free = gap[:, None] @ response[..., decided:-1].mT + first[:, None] @ response[..., :du].mT
        free = free.view(len(gap), -1, du + dx)
        free = free + torch.cat([course.inputs, course.states[:, 1:, :dx]], 2)

        # Measuring the inputs from others than the course's moves the best w away from zero.
        effect, best = response[..., :decided], torch.zeros_like(free[:, :1, :1])
        if situation.reference is not None:
            pull = pad((self.following(course) - course.inputs) @ self.setup.R, (0, dx))
            best = pull.flatten(1)[:, None] @ effect
        planned = free + (best @ effect.mT).view_as(free) if best.any() else free

        limits = self.within(program, situation, course), self.before(situation)
        w, self.sides, solved = program.solve(planned, *limits, self.sides, situation.learned)
        w, u = w[:, None] + best, situation.u + situation.exploration
        bound = w.any((1, 2))
        if not bound.any():
            return Plan(u, bound, program.passed(free), solved)
        change = (w @ effect.mT).view_as(free)
        return Plan(u + change[:, 0, :du], bound, program.passed(free + change), solved)

    def _derive(self) -> tuple[Program, Tensor, Tensor, Course]:
        """The program; the response, by rows; the map from an input's change to w; and the rest."""
        if self._derived is None:
            A, B, K, P = (self.model[name] for name in "ABKP")
            root = inverse_root(self.setup.R + B.mT @ P @ B)
            parts = A, B, 0 * A[..., 0], K, 0 * K[..., 0], root
            stages = Stages(*(t[:, None].expand(-1, self.horizon, *t.shape[1:]) for t in parts))
            response = unroll(stages, self.dx)
            firm = soft_weights(stages, response, self.limited[self.du :], self.model["creep"])
            given = self.low, self.high, self.model["noise"], self.blur(root), firm
            program = Program(response, *given, self.setup.rate_limits)
            nudge = torch.linalg.inv_ex(root).inverse.nan_to_num(0.0, 0.0, 0.0)
            self._derived = program, response.flatten(1, 2), nudge, self.at_rest()
        return self._derived
