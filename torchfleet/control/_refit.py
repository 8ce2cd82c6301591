"""The slow half of the loop: a snapshot goes in, and a proposal comes out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base._checks import whole_number
from .._base._group import fleet_sum
from ..data._transitions import Transitions
from ._appraisal import Appraisal, appraise, input_error
from ._governor import Gains, gentler_gains
from ._maps import is_affine
from ._no_backup import cautious
from ._parts import Design, Estimate, Learner, Safeguard, Schedule
from ._thresholds import LONGEST_DELAY
from .laws._law import Law, linearise
from .safeguards._draws import likely_unstable
from .safeguards._residuals import ResidualTest


class Snapshot(NamedTuple):
    """What a refit is told of the loop. Its tensors are copies, for all H agents.

    Attributes:
        epoch: the number of the epoch that the result is for.
        agents: (h,) those to review; None at the end of an epoch.
        eligible: who may play a learned law now.
        active: who plays more than K0.
        suspects: where K0 may be unstable, the noise's cost below which a model settles that.
        motion: (H, dx) stands in for the noise's variances, where a learner gives none.
        state, goal: (H, size) and (H, dx) the latest state and reference.
        failures: as the supervisor counts them.
    """

    step: int
    epoch: int
    agents: Tensor | None
    point: Tensor
    learned: Tensor
    no_backup: Tensor
    eligible: Tensor
    active: Tensor
    suspects: Tensor
    motion: Tensor
    state: Tensor
    goal: Tensor
    failures: Tensor


class Proposal(NamedTuple):
    """A law for the design's h agents, and what speaks for it.

    Attributes:
        noise: (h, dx, dx) the covariance of the model's errors.
        admitted: whom the safeguard lets play it.
        falsified: whose K0 the data show not to stabilise.
        appraisal: None with `guard=False`.
        exploration: (h, du, du) the schedule's factors.
        keeps: whether the model is so often too vague to admit that a sound older law should stay.
        gains: gentler laws, under rate limits.
    """

    design: Design
    noise: Tensor
    admitted: Tensor
    falsified: Tensor
    appraisal: Appraisal | None
    exploration: Tensor
    keeps: bool
    gains: Gains | None


class Result(NamedTuple):
    """With no model yet there is no `proposal`, but `exploration` (H, du, du) at an epoch's end."""

    epoch_end: int | None
    proposal: Proposal | None
    exploration: Tensor | None
    misfits: tuple[Tensor, Tensor] | None


class Refitter:
    """Owns the learner, the schedule and the residual test, which the loop reaches only through it.

    Of the law and the safeguard it calls only `design` and `admit`, which change no state.
    """

    def __init__(
        self,
        learner: Learner,
        schedule: Schedule,
        test: ResidualTest | None,
        law: Law,
        safeguard: Safeguard,
    ) -> None:
        self.learner, self.schedule, self.test = learner, schedule, test
        self.law, self.safeguard = law, safeguard

    def observe(self, data: Transitions) -> None:
        self.schedule.observe(data)
        if (layout := self.law.setup.layout).moves:
            rows = layout.for_model(torch.cat([data.x, data.u, data.x_next], 2))
            data = Transitions._from_rows(rows, layout.dx, data.mask)
        self.learner.observe(data)
        if self.test is not None:
            self.test.observe(data)

    def expect_loads(self) -> None:
        self.learner.expect_loads()
        if self.test is not None:
            self.test.expect_loads()

    def new_load(self, agents: Tensor, clean: Tensor) -> None:
        """For the (h,) `agents`. Those flagged as `clean` had a constant disturbance until now."""
        self.learner.new_load(agents)
        if self.test is not None:
            self.test.new_load(agents)
            self.test.restart(agents[clean])

    def begin_epoch(self, epoch: int, step: int) -> int:
        end = whole_number("schedule.epoch_end", self.schedule.epoch_end(epoch, step), step + 1)
        self.learner.begin_epoch(end - step)
        return end

    @torch.inference_mode(False)
    def run(self, snapshot: Snapshot, backlog: list[Callable[[], None]]) -> Result:
        """First work off the `backlog` of calls to the learner."""
        with torch.no_grad():
            while backlog:
                backlog.pop(0)()
            end, agents, proposal, factors = None, snapshot.agents, None, None
            if agents is None:
                growing = fleet_sum(self.law.setup.group, snapshot.suspects.count_nonzero())
                self.learner.hurry(bool(growing))
                estimate = self.learner.refit()
                end = self.begin_epoch(snapshot.epoch, snapshot.step)
                agents = torch.arange(len(snapshot.point), device=snapshot.point.device)
                if self.test is not None:
                    self.test.judge(snapshot.learned)
                    # A crowd soon has the rows to test a window, but not the steps to fill one.
                    early = any(self.law.setup.window) and snapshot.step < LONGEST_DELAY
                    if estimate is not None and (estimate.provisional or not early):
                        self.test.validate(estimate, snapshot.active)
            else:
                estimate = self.learner.review(agents)
            if estimate is not None:
                proposal = self._propose(snapshot, self._widened(estimate), agents)
            elif end is not None:
                factors = self.schedule.exploration(snapshot.epoch, None, snapshot.learned)
                factors = factors.to(snapshot.point)
            misfits = None if self.test is None else (self.test.score > 0, self.test.refuted)
            return Result(end, proposal, factors, misfits)

    def _widened(self, estimate: Estimate) -> Estimate:
        """With no weight on the inputs that are kept for their moves. Curved maps skip those."""
        layout, posterior = self.law.setup.layout, estimate.posterior
        if not layout.moves or not is_affine(self.law.setup.features):
            return estimate
        posterior = posterior and posterior.with_columns(layout.from_model)
        return replace(estimate, weights=layout.from_model(estimate.weights), posterior=posterior)

    def _propose(self, snapshot: Snapshot, estimate: Estimate, agents: Tensor) -> Proposal:
        setup, posterior, motion = self.law.setup, estimate.posterior, snapshot.motion[agents]
        anchored = ~snapshot.no_backup[agents] & (setup.first_law == "gain")
        draft = linearise(setup, estimate, agents, snapshot.point[agents], anchored, snapshot.step)
        design = _checked(self.law.design(draft), draft)
        noise = motion.diag_embed() if posterior is None else posterior.noise
        falsified = torch.zeros_like(anchored)
        if posterior is not None and snapshot.suspects.any():
            cost = (design.Q + design.K0.mT @ design.R @ design.K0)[
                :, : noise.shape[1], : noise.shape[1]
            ]
            explained = (cost * noise).sum((1, 2)) < snapshot.suspects[agents] * anchored
            falsified = likely_unstable(design, posterior, explained, setup.seed)
        admitted = self.safeguard.admit(design) & design.ok & (not estimate.provisional)
        appraisal, alone = None, snapshot.no_backup[agents]
        if self.test is not None:
            white = (self.test.score[agents] == 0) & self.test.white
            error, rules = input_error(design), setup.thresholds
            # The back-off is in evidence, which a higher sampling rate does not hasten.
            held = error * rules.back_off ** (snapshot.failures * ~snapshot.learned)[agents]
            if design.has_memory:
                # Its law is cautious, so B need only stand out. White residuals alone prove
                # nothing, since so many weights leave them whatever B is. They also
                # make evidence slow to grow, so the back-off begins with the second failure.
                sure = able = (error < 1) & (held < rules.back_off)
            else:
                sure = held < rules.input_error
                able = sure | (self.test.score[agents] + self.test.colour == 0)
            admitted = admitted & (able | alone)
            goal = setup.layout.at_rest(snapshot.goal[agents], 0 * design.offset)[:, design.entries]
            state = snapshot.state[agents][:, design.entries]
            appraisal = appraise(
                design, noise, motion, state, goal, white, admitted, sure, error, rules.sigmas
            )
        playing = admitted & snapshot.eligible[agents]
        factors = self.schedule.exploration(snapshot.epoch, design, playing).to(design.K)
        if self.test is not None:  # exploration cannot mend a model of the wrong form
            factors = factors * (alone | ~self.test.refuted[agents])[:, None, None]
        design = cautious(design, (alone | falsified) & ~admitted)
        keeps = self.law.linear and any(setup.window)
        governed = setup.rate_limits is not None and not self.law.plans_moves
        gains = gentler_gains(setup, design, self.law.design) if governed else None
        return Proposal(design, noise, admitted, falsified, appraisal, factors, keeps, gains)


def _checked(design: Design, draft: Design) -> Design:
    if not isinstance(design, Design) or design.K.shape != draft.K.shape:
        found = tuple(design.K.shape) if isinstance(design, Design) else type(design).__name__
        raise ValueError(
            f"law.design: expected a Design with K of shape {tuple(draft.K.shape)}, found {found}"
        )
    return design
