"""The planner for a curved model or a user's cost."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..._base._linalg import diagonal
from ...solve._affine import affine_terms
from ...solve._differences import tangents
from ...solve._horizon import Stages, backward_pass, unroll
from ...solve._lyapunov import is_stable
from ...solve._waves import Waves
from .._parts import Design, Setup
from ._active_exploration import may_wander, stuck
from ._law import Course, Situation
from ._objective import Cost, Objective, stage_cost
from ._program import Plan, Program
from ._rollout import Paths, RolloutPlanner
from ._soft_limits import soft_weights

_SHARES = (1.0, 0.5, 0.2, 0.05, 0.0)  # of the Newton step
_NEAR, _ANEW = 16, 32  # sampled input sequences: added to the last plan, and alone
_BENT = 0.05  # the share of the squared motion that a linear model may miss
_KEPT = 1 + len(_SHARES)
_FIRST_NEWTON = 1  # the linear law comes before it


class SamplingPlanner(RolloutPlanner):
    """Tries many plans on the model at each step, and keeps the best.

    They are the linear law; a Newton step on the last plan, which makes it precise and keeps the
    limits; and sampled input sequences, which find what no small change would.

    Attributes:
        last: the states and inputs of the last plan, moved on by a step; None if there is none.
        holds: (H,) for whom the linear model held up in that plan.
        lately, spent: (H,) the recent cost of a step, and the steps given to learning alone.
    """

    saved = (*RolloutPlanner.saved, "last", "chosen", "holds", "lately", "spent")

    def __init__(self, horizon: int, low: Tensor, high: Tensor, cost: Cost | None) -> None:
        super().__init__(horizon, low, high)
        self.cost = cost

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.last: list[Tensor] | None = None
        self.chosen: list[Tensor] | None = None
        self.holds = torch.zeros_like(self.u[:, 0], dtype=torch.bool)
        self.lately, self.spent = self.u[:, 0] + torch.nan, torch.zeros_like(self.u[:, 0])
        if self.cost is not None:  # refuse a bad one now, and not when the first model comes
            stage_cost(self.cost, self.low.new_zeros(len(self.u), 3, self.dx + self.du), self.dx)

    def forget(self) -> None:
        setup, shape = self.setup, (_NEAR + _ANEW, self.horizon, self.du)
        limited = (self.high - self.low)[:, : self.du].isfinite().all()
        self._curious = setup.first_law == "none" and bool(limited)
        self._waves = Waves(setup.seed, len(self.u), setup.first_agent, shape)
        self._weights = torch.cat(
            [
                torch.nn.functional.pad(setup.Q, (0, self.du)),
                torch.nn.functional.pad(setup.R, (self.dx, 0)),
            ],
            1,
        )

    @property
    def local(self) -> Tensor:
        """(H,) whose plan ends with the linear law's cost-to-go."""
        return self.holds & (self.cost is None)

    def _kept(self, design: Design) -> dict[str, Tensor]:
        A, B, K = design.A, design.B, design.K
        p = affine_terms(A, B, design.drift, design.R, K, design.P)[1].nan_to_num(0.0, 0.0, 0.0)
        return super()._kept(design) | {"p": p, "stable": is_stable(A + B @ K)}

    def observe(self, row: Tensor, counted: Tensor | None) -> None:
        super().observe(row, counted)
        self.last = self.chosen and [torch.cat([t[:, 1:], t[:, -1:]], 1) for t in self.chosen]
        self.chosen = None

    def plan(self, situation: Situation) -> Plan:
        self.follows |= situation.reference is not None
        course = self.at_rest() if situation.course is None else situation.course(self.horizon)
        s, drift = situation.state[:, self.entries], self.drift(course)
        objective = self._objective(situation, course)
        states, inputs = self._last_plan(s, situation.fresh)
        stages, program, change = self._newton(situation, objective, course, states, inputs, drift)

        K = self.model["K"][:, None].expand_as(stages.K)
        linear = course.inputs - (K @ course.states[:, :-1, :, None])[..., 0]
        held = inputs - (stages.K @ states[:, :-1, :, None])[..., 0]
        newton = held[:, None] + s.new_tensor(_SHARES)[:, None, None] * change[:, None]
        pushes = torch.cat([linear[:, None], newton, self._samples(situation.step, inputs)], 1)
        kinds = torch.tensor([0] + [1] * len(_SHARES) + [2] * (pushes.shape[1] - 1 - len(_SHARES)))
        paths = self.roll_out(
            s, pushes, torch.cat([K, stages.K], 2), one_hot(kinds)[:, :2].to(s), drift
        )

        self.holds = holds = self._holds(paths, course, objective)
        costs = objective._replace(closes=self.local).believed(
            paths, self.model["stable"], holds, ~holds & self._curious
        )
        solved = usable = costs.isfinite().any(1)
        if not solved.all():  # noise may carry an agent into a barrier, and it must find a way out
            costs = costs.where(solved[:, None], objective.forbidden(paths))
            usable = costs.isfinite().any(1)
        if self._curious:
            costs = self._wander(costs, paths, objective, situation)
        costs = self._within_limits(costs, paths, program, self.within(program, situation, course))
        best = torch.arange(len(s), device=s.device), costs.argmin(1)
        states, inputs = paths.states[best], paths.inputs[best]
        self.chosen = [t.where(usable[:, None, None], torch.nan) for t in (states, inputs)]
        passed = program.passed(torch.cat([inputs, states[:, 1:, : self.dx]], 2))
        u = torch.where(usable[:, None], inputs[:, 0], situation.u) + situation.exploration
        return Plan(u, ~self.local | self.sides.any(1), passed, solved)

    def _objective(self, situation: Situation, course: Course) -> Objective:
        P, p, steps, du = self.model["P"], self.model["p"], self.horizon + 1, self.du
        wanted = p.new_zeros(len(p), steps, self.dx + du)
        if situation.course is not None:
            p = -(course.states[:, -1:] @ P)[:, 0]
        if situation.reference is not None:
            times = torch.arange(steps, device=p.device)
            wanted[..., :-du] = situation.reference[
                :, times.clamp(max=situation.reference.shape[1] - 1)
            ]
            if self.cost is None:
                wanted[..., -du:] = self.following(course)[:, times.clamp(max=steps - 2)]
        S = self.setup.move_cost
        moves = None if S is None else self.setup.layout.move_cost(S, P.shape[1])
        return Objective(self.cost, self._weights, wanted, P, p, self.local, self.dx, moves)

    def _last_plan(self, s: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
        """From `s`. An agent that has none plans to stay, with its last input."""
        u = self.u.clamp(self.low[:, : self.du], self.high[:, : self.du])
        states, inputs = (t[:, None].expand(-1, self.horizon, -1) for t in (s, u))
        if self.last is not None and self.last[0].shape[2] == s.shape[1]:
            anew = (fresh | self.last[1].isnan().any((1, 2)))[:, None, None]
            states, inputs = (
                states.where(anew, self.last[0][:, 1:]),
                inputs.where(anew, self.last[1]),
            )
        return torch.cat([s[:, None], states], 1), inputs

    def _newton(
        self,
        situation: Situation,
        objective: Objective,
        course: Course,
        states: Tensor,
        inputs: Tensor,
        drift: Tensor,
    ) -> tuple[Stages, Program, Tensor]:
        """The problem linearised along a plan, and the best change (H, N, du) under feedback."""
        (motion, span), ds, dx, du = self.units(), states.shape[2], self.dx, self.du
        points = torch.cat([states[:, :-1], inputs], 2)
        units = self.setup.layout.at_rest(
            motion, span, 1 + self.setup.layout.disturbance(states[:, 0]).abs()
        )
        units = torch.cat([units[:, self.entries], span], 1)
        values, slopes = tangents(
            lambda z: self.step(z[..., :ds], z[..., ds:], drift[:, :1])[0],
            points,
            1e-4 * units + 1e-9 * points.abs().amax(1),
        )
        missed = (values + (drift - drift[:, :1]) - states[:, 1:])[..., None]
        moves = torch.cat([slopes[..., :ds], missed, slopes[..., ds:]], 3).nan_to_num(0.0, 0.0, 0.0)
        stages = backward_pass(
            moves, *objective.around(states, inputs, torch.cat([motion, span], 1))
        )

        response, root = unroll(stages, dx), stages.root[:, 0]
        # A path that bends has no one loop to judge.
        firm = soft_weights(stages, response, self.limited[du:], self.model["creep"])
        firm = firm.where(self.holds[:, None], 1)
        given = self.low, self.high, self.model["noise"], self.blur(root), firm
        program = Program(response, *given, self.setup.rate_limits)
        explored = torch.linalg.solve_ex(root, situation.exploration).result[:, None, :, None]
        program.margins[..., du:] += (response[:, :, du:, :du] @ explored)[..., 0].abs()
        free = response[..., -1] + torch.cat([inputs, states[:, 1:, :dx]], 2)
        limits = self.within(program, situation, course), self.before(situation)
        w, self.sides, _ = program.solve(free, *limits, self.sides, situation.learned)
        return stages, program, stages.offset + (stages.root @ w.view(len(w), -1, du, 1))[..., 0]

    def _samples(self, step: int, inputs: Tensor) -> Tensor:
        """(H, S, N, du): the last plan's inputs, the same with samples added, and samples alone."""
        span = self.units()[1][:, None, None]
        near, anew = (span * self._waves.take(step, inputs)).split([_NEAR, _ANEW], 1)
        sizes = torch.logspace(-1.5, 0.5, _NEAR).to(inputs)[:, None, None]
        middle = (self.low + self.high)[:, : self.du] / 2
        middle = middle.where(middle.isfinite(), self.u)[:, None, None]
        # Large samples are clipped to full effort one way and then the other.
        return torch.cat([inputs[:, None], inputs[:, None] + sizes * near, middle + 3 * anew], 1)

    def _holds(self, paths: Paths, course: Course, objective: Objective) -> Tensor:
        """(H,) whose linear law leads to the goal, and on the whole model much as on its own."""
        A, B, drift, noise = (self.model[name] for name in ("A", "B", "drift", "noise"))
        states, inputs, dx = paths.states[:, 0], paths.inputs[:, 0], self.dx
        missed = states[:, 1:] - states[:, :-1] @ A.mT - inputs @ B.mT - drift[:, None]
        missed = missed[..., :dx] - course.load[:, None]
        # P is no judge here: that of a linearisation which does not hold may be absurd.
        moved = states[..., :dx].diff(dim=1).square().mean(1)
        straight = (missed.square().mean(1) <= _BENT * moved + 4 * diagonal(noise)).all(1)
        chance = self.horizon * (self.setup.Q * noise).sum((1, 2))
        now = _form(states[:, :1, :dx] - objective.wanted[:, :1, :dx], self.setup.Q)
        left = _form(course.states[:, -1:, :dx] - objective.wanted[:, -1:, :dx], self.setup.Q)
        return self.model["stable"] & straight & (left <= now / 2 + chance)

    def _wander(
        self, costs: Tensor, paths: Paths, objective: Objective, situation: Situation
    ) -> Tensor:
        """`costs` (H, S), but ranked by what they teach for agents that are stuck and ignorant."""
        z = torch.cat([situation.state[:, : self.dx], self.u], 1) - objective.wanted[:, 0]
        now = objective.stage(z[:, None])[:, 0]
        self.lately = self.lately.lerp(now, 2 / (1 + self.horizon)).where(
            self.lately.isfinite() & ~situation.fresh, now
        )
        seen = torch.stack([self.lately, torch.minimum(costs.amin(1) / (self.horizon + 1), now)], 1)
        ignorant = paths.belief[:, -_ANEW:, -1].quantile(0.25, 1) < 0.5
        wanders = ignorant & ~self.local & may_wander(self.spent, situation.step, self.horizon)
        wanders &= stuck(objective, z, self.units()[0], seen) & situation.learned
        # A sample is played for a while. A new one at each step would only shake the plant.
        going = (self.spent % max(1, self.horizon // 2) > 0) & ~situation.fresh
        wanders |= going
        self.spent = self.spent + wanders
        known = paths.belief.clamp(min=1e-300).log().sum(2)
        known[:, :-_ANEW] = 1
        known[going, _KEPT] = -torch.inf
        return known.where(wanders[:, None] & costs.isfinite(), costs)

    def _within_limits(
        self, costs: Tensor, paths: Paths, program: Program, within: tuple[Tensor, Tensor]
    ) -> Tensor:
        """`costs` (H, S), but inf for paths that pass the state limits further than need be."""
        if not self.limited[self.du :].any():
            return costs
        low, high = (limit[:, None, :, self.du :] for limit in within)
        x = paths.states[:, :, 1:, : self.dx]
        beyond = ((x - x.clamp(low, high)) / self.units()[0][:, None, None]).square().sum((2, 3))
        beyond = beyond.where(costs.isfinite(), torch.inf)
        # The Newton step keeps the limits of a linearised model, so it misses by a little.
        # Where a limit had to be softened, it knows best by how much.
        newton = beyond[:, _FIRST_NEWTON]
        newton = newton.where(program.softened, newton.clamp(max=0.01))
        allowed = torch.maximum(1.001 * beyond.amin(1), newton)
        return costs.where(beyond <= allowed[:, None], torch.inf)


def _form(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(H,) the mean of `vᵀ M v` over vectors (H, N, d)."""
    return torch.linalg.vecdot(vectors @ matrices, vectors).mean(1)
