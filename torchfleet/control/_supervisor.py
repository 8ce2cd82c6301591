"""The one part that chooses who plays what."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._base._checks import name_agents
from ._account import Account
from ._appraisal import Appraisal
from ._modes import Mode, Reason
from ._parts import Part, Saved, Setup
from ._policy import Policy
from ._refit import Proposal
from ._thresholds import LONGEST_DELAY
from ._trust_region import TrustRegion


class Supervisor(Part):
    """A state machine for each agent, drawn in `docs/safety.md`. Attributes are (H,).

    Args:
        account: None leaves only the safeguard's refusals and alarms.
        final: whether those mean K0 for good, as in the paper.
        advisory: whether an agent with no backup plays a law that the safeguard refuses.

    Attributes:
        review_at, refit_at: the steps at which an agent is due for either; `tick` is everyone's.
        paid: what had been paid when the last trial was stopped.
        upset_at, tolerated: the step of a stop that is not yet known to be over, or inf; and the
            account's ceiling at that time.
        waiting: who is due for a refit that has not begun.
        failures: how many trials were stopped at a loss or by the actuator,
            less those since made up for.
        saturations: how many were stopped by the actuator.
        stopped: whether any trial ever was.
        tried_law: whether the latest trial is of a law, rather than of exploration.
        may_learn: who is on K0, and could afford to try a law.
        white, guessed, steady, recovery, departure, ineffective: from the latest `Appraisal`.
        predicted: the `guessed` rate of the latest validated one. It outlasts that model.
        exploration: (H, du, du) the schedule's factors.
    """

    mode: Saved[Tensor]
    reason: Saved[Tensor]
    since: Saved[Tensor]
    paid: Saved[Tensor]
    upset_at: Saved[Tensor]
    tolerated: Saved[Tensor]
    review_at: Saved[Tensor]
    refit_at: Saved[Tensor]
    tick: Saved[float]
    waiting: Saved[Tensor]
    failures: Saved[Tensor]
    saturations: Saved[Tensor]
    stopped: Saved[Tensor]
    tried_law: Saved[Tensor]
    may_learn: Saved[Tensor]
    warned: Saved[Tensor]
    warned_at: Saved[int]
    warned_of_upset: Saved[bool]
    white: Saved[Tensor]
    guessed: Saved[Tensor]
    predicted: Saved[Tensor]
    steady: Saved[Tensor]
    recovery: Saved[Tensor]
    departure: Saved[Tensor]
    ineffective: Saved[Tensor]
    exploration: Saved[Tensor]

    def __init__(
        self, policy: Policy, account: Account | None, final: bool, advisory: bool
    ) -> None:
        self.policy, self.account, self.final, self.advisory = policy, account, final, advisory
        self.region = TrustRegion()

    def start(self, setup: Setup) -> None:
        super().start(setup)
        (agents, du, _), zeros = setup.K0.shape, setup.K0.new_zeros
        none, self.since = setup.first_law == "none", zeros(agents).long()
        self.mode = self.since + (Mode.NO_BACKUP if none else Mode.EXPLORING)
        self.reason = self.since + (Reason.NO_K0 if none else Reason.NO_MODEL)
        self.review_at = self.refit_at = self.guessed = zeros(agents) + math.inf
        self.upset_at, self.tolerated, self.warned_of_upset = self.review_at, self.review_at, False
        self.tick, self.failures = math.inf if self.final else 1, zeros(agents)
        self.waiting = self.stopped = self.tried_law = self.ineffective = zeros(agents).bool()
        self.may_learn, self.warned, self.warned_at = self.waiting, self.waiting, 0
        self.white = ~self.waiting  # until there is a model to say otherwise
        self.predicted = self.steady = self.recovery = self.paid = self.saturations = zeros(agents)
        self.departure, self.exploration = zeros(agents, du), zeros(agents, du, du)
        self.forget()

    def forget(self) -> None:
        self.next_review = self.tick
        if len(self.mode):
            self.next_review = min(self.tick, self.review_at.minimum(self.refit_at).min().item())
        self.no_backup = self.mode == Mode.NO_BACKUP
        self.on_trial = (self.mode == Mode.EXPLORING) | (self.mode == Mode.LEARNED)
        # Whose inputs are K0's, and whose cost is; None if no one's.
        self.quiet: Tensor | None = None
        self.measuring: Tensor | None = None
        if self.account is not None:
            exploring = self.mode == Mode.EXPLORING
            quiet = (self.mode == Mode.MEASURING) | (exploring & self.account.baseline.young)
            wake = self.stopped | self.account.played_law
            measuring = quiet | (exploring & self.ineffective & ~wake)
            self.quiet, self.measuring = (m if m.any() else None for m in (quiet, measuring))

    @property
    def eligible(self) -> Tensor:
        """Who has a backup, and may play a learned law now."""
        if self.account is None:
            return self.on_trial
        return (self.mode == Mode.LEARNED) | self.may_learn

    @property
    def charged(self) -> Tensor:
        """Whose steps are charged to a trial. A new demand is no part of its aftermath."""
        return self.on_trial | (self.mode == Mode.RECOVERING)

    @property
    def watched(self) -> Tensor:
        """Whom the safeguard's alarms concern."""
        return self.mode != Mode.ABORTED if self.final else self.policy.learned

    def cost_ratio(self) -> Tensor:
        if self.account is None:
            return self.failures + math.nan
        return self.account.cost_ratio().where(~self.no_backup, math.nan)

    # What moves the machine

    def stop(self, agents: Tensor, reason: Reason, step: int, wait: Tensor | float) -> None:
        """Send the `agents` to K0 for `wait` steps at least."""
        if self.final:
            self._switch(agents, Mode.ABORTED, reason, step)
            self._apply(agents)
            return
        alone = agents & self.no_backup
        if not self.advisory:
            self.policy.fall_back(alone)
        self.refit_at = self.refit_at.where(~alone, step + 1)
        self.may_learn = self.may_learn & ~agents
        agents = agents & (self.charged if reason == Reason.NEW_DEMAND else self.on_trial)
        if self.account is not None:
            self._close(self.account, agents, step)
            self.paid = self.account.paid.where(agents, self.paid)
            first = agents & self.upset_at.isinf() & (reason != Reason.NEW_DEMAND)
            self.upset_at = self.upset_at.where(~first, step)
            self.tolerated = self.account.ceiling.where(first, self.tolerated)
        if reason == Reason.NEW_DEMAND:
            self._switch(agents, Mode.MEASURING, reason, step)
        else:
            failed = agents & self.policy.learned
            if reason == Reason.ACTUATOR:
                failed, self.saturations = agents, self.saturations + agents
            elif self.account is not None:
                # A law that paid until a glitch came, or K0's record grew old, has not failed.
                failed &= self.account.level > self.account.worth
            self.failures, self.stopped = self.failures + failed, self.stopped | agents
            self.region.shrink(agents)
            self._switch(agents, Mode.RECOVERING, reason, step)
        due = torch.as_tensor(step + wait).to(self.review_at)
        self.review_at = due.where(agents, self.review_at)  # if that is never, at the next tick
        self._apply(agents)

    def give_up(self, agents: Tensor, step: int) -> None:
        """The K0 of these `agents` does not stabilise."""
        agents = agents & ~self.no_backup
        if agents.any():
            self._switch(agents, Mode.NO_BACKUP, Reason.K0_UNSTABLE, step)
            self.policy.drop_K0(agents)
            self._apply(agents)
            warnings.warn(
                f"K0 does not stabilise {name_agents(agents)}: the state keeps growing. "
                "Each now plays the best law that it has, as with K0=None. Check the sign: "
                "torchfleet plays u = K x, and MATLAB u = -K x",
                RuntimeWarning,
                stacklevel=2,
            )

    def review(self, step: int) -> None:
        """Move on those whose time has come."""
        refit, due = self.refit_at <= step, self.review_at <= step
        self.refit_at = self.refit_at.where(~refit, math.inf)
        self.review_at = self.review_at.where(~due, math.inf)
        if step >= self.tick:
            rules = self.setup.thresholds
            self.tick = step + max(1, math.floor(rules.review_growth * step))
            due = due | self.review_at.isinf() | (self.mode == Mode.EXPLORING)
            self.failures = (self.failures - rules.forgiveness * self.policy.learned).clamp(min=0)
        if self.account is None:
            explore = learn = due & (self.mode == Mode.RECOVERING)
        else:
            explore, learn = self._audit(self.account, due, step)
        self._switch(explore, Mode.EXPLORING, None, step)
        self.waiting = (self.waiting | refit | learn) & (self.eligible | self.no_backup)
        self._apply(due)

    def _audit(self, account: Account, due: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """Close the period of those `due`. Returns who may now explore again, and try a law."""
        rules, lasted = self.setup.thresholds, step - self.since
        period = account.clock - account.opened
        self.tolerated = self.tolerated.maximum(rules.peak * account.highest)
        ratio = self._close(account, due, step)
        self._report_upsets(account.level, due, step)
        rested = self._recover(account, due, ratio, step)

        allowance, funds, law_funds = account.funds(self._trusted(account))
        needed = (rules.shortest_trial + 1) * account.level * (1 - 1 / ratio.clamp(min=1))
        explore = rested & (rules.exploration_stake * funds >= needed) & (2 * funds > allowance)
        # A validated law may bring the state back sooner than a timid K0, so it gets one retry.
        retry = due & (self.mode == Mode.RECOVERING) & self._trusted(account)
        able = (rested | retry | (self.mode == Mode.EXPLORING)) & (law_funds > needed)
        able &= account.validated | (ratio <= rules.entry)
        learn = (rested | retry) & able & ~self.may_learn
        self.may_learn = able.where(due, self.may_learn)
        spent = ~explore & (step >= rules.validated_advance)
        behind = account.cost_ratio() > rules.paying
        self._warn_of(rested & behind & (spent | (self.failures > 1)), step)

        # A few lucky steps prove nothing of a slow plant, so a law's region grows linearly.
        paying = self.on_trial & account.calm & ((ratio <= rules.paying) | ~self.tried_law)
        growth = 1 + period / (rules.ramp_steps + (lasted - period).clamp(min=0))
        growth = growth.where(self.tried_law, 2).where(paying, 1)
        cost = account.rate.maximum(account.level)
        failures = self.failures.where(self.policy.learned, self.saturations)
        pressed = self.region.review(due, growth, cost, failures) & self.on_trial
        soon = step + (lasted.to(ratio) / 3).ceil().clamp(min=rules.shortest_trial)
        soon = soon.where(pressed | (due & (self.mode == Mode.RECOVERING)), self.review_at)
        self.review_at = soon.where(~explore, step + rules.shortest_trial)
        return explore, learn

    def _trusted(self, account: Account) -> Tensor:
        """(H,) whose model is validated, and has not led to failure again and again."""
        return account.validated & (self.failures < 2)

    def _recover(self, account: Account, due: Tensor, ratio: Tensor, step: int) -> Tensor:
        """Returns which of those `due` are through with K0 alone, as far as their cost tells."""
        rules, lasted = self.setup.thresholds, step - self.since
        recovering, measuring = due & (self.mode == Mode.RECOVERING), self.mode == Mode.MEASURING
        back = recovering & (ratio.minimum(account.level / account.worth) <= rules.recovered)
        # A cost that stays high and no longer falls is K0's own, and is measured as that.
        longest = torch.where(self.tried_law, 0.5, 0.25) * min(step, rules.longest_recovery)
        steady = account.level * lasted > rules.falling * (account.paid - self.paid)
        # Behind a delay, the wake of a trial comes after a few cheap steps.
        shown = lasted >= LONGEST_DELAY * any(self.setup.window)
        over = (back & shown) | (recovering & steady & (lasted >= longest))
        self._switch(over, Mode.MEASURING, None, step)
        measured = self.white | (account.baseline.steps >= rules.baseline_steps)
        served = account.level <= rules.served * account.baseline.largest
        served |= (lasted >= rules.settling) | (self.reason != Reason.NEW_DEMAND)
        return (back | (due & measuring)) & measured & served

    def _report_upsets(self, level: Tensor, due: Tensor, step: int) -> None:
        """Going back to K0 is all that can be done, and it may not be enough."""
        rules = self.setup.thresholds
        # K0's own cost may have grown since, as a random walk's does.
        high = due & (level > rules.upset * self.tolerated * (step / self.upset_at).clamp(min=1))
        upset = high & (step - self.upset_at >= rules.settling)
        self.upset_at = self.upset_at.where(high | ~due | ~self.on_trial, math.inf)
        if upset.any() and not self.warned_of_upset:
            self.warned_of_upset = True
            warnings.warn(
                f"K0 has not brought {name_agents(upset)} back since a trial was stopped: the "
                "mean cost is far above the worst step on its record. The trial may have upset the "
                "plant, or a disturbance has grown. Look at it, and declare any `rate_limits` and "
                "`input_limits`",
                RuntimeWarning,
                stacklevel=2,
            )

    def _warn_of(self, agents: Tensor, step: int) -> None:
        """Once for each agent, and in a few batches for a large fleet."""
        if step >= 2 * self.warned_at and (agents := agents & ~self.warned).any():
            self.warned, self.warned_at = self.warned | agents, step
            warnings.warn(
                f"learning does not beat K0 for {name_agents(agents)}: its laws keep failing, or "
                "its budget is spent. K0 plays until funds and a surer model allow another trial; "
                "`controller.status()` says more",
                RuntimeWarning,
                stacklevel=2,
            )

    def explore(self, factors: Tensor) -> None:
        """Before the first model: the schedule's `factors` (H, du, du) are all there is to play."""
        self.exploration = self._priced(factors, False)
        self._apply(torch.ones_like(self.waiting))

    def consider(self, proposal: Proposal, step: int, stale: Tensor) -> Tensor:
        """Returns (h,) who plays the proposal's law. Those `stale` (H,) were stopped meanwhile."""
        design, account, policy = proposal.design, self.account, self.policy

        def put(whole: Tensor, part: Tensor) -> Tensor:
            return whole.index_put((design.agents,), part)

        kept = nobody = torch.zeros_like(stale)
        concerned, admitted = (
            put(nobody, torch.ones_like(design.ok)),
            put(nobody, proposal.admitted),
        )
        self.give_up(put(nobody, proposal.falsified), step)
        admitted = admitted & ~stale
        if account is not None and proposal.appraisal is not None:
            self._believe(account, proposal.appraisal, concerned, put, step)
            # A law can do without a validated model for as long as it pays.
            cheap = account.level <= account.baseline.rate.maximum(self.predicted)
            paying = policy.learned & cheap
            unmeasured = account.baseline.steps < self.setup.thresholds.baseline_steps
            if (early := concerned & unmeasured & ~self.white & ~self.no_backup & ~paying).any():
                self.stop(early & policy.learned, Reason.NOT_VALIDATED, step, 1)
                self._switch(early & self.on_trial, Mode.MEASURING, Reason.NOT_VALIDATED, step)
                self.region.set(early, 0)
                self.may_learn = self.may_learn & ~early
            if proposal.keeps:
                kept = (self.mode == Mode.LEARNED) & ~admitted & account.calm & paying

        learned = admitted & self.eligible
        if account is not None:
            # Stopped halfway through its first manoeuvre, a law is worse than none.
            covered = account.covers(self.recovery, self._trusted(account))
            waits = learned & self.white & ~policy.learned & ~covered
            self._switch(waits & self.on_trial, Mode.EXPLORING, Reason.OVER_BUDGET, step)
            learned &= ~waits
        learned |= self.no_backup & (put(nobody, design.ok) if self.advisory else admitted)
        refused = concerned & ~learned & ~kept
        policy.adopt(design, learned[design.agents])
        self._switch(learned & ~self.no_backup, Mode.LEARNED, Reason.ADMITTED, step)
        # One that was admitted, but cannot afford a trial, keeps the reason of its last stop.
        refused &= ~admitted | policy.learned
        mode = Mode.ABORTED if self.final else Mode.EXPLORING
        self._switch(refused & self.on_trial, mode, Reason.NOT_ADMITTED, step)
        if not self.advisory:
            policy.fall_back(refused & self.no_backup)
        factors = self._priced(put(self.exploration, proposal.exploration), True)
        self.exploration = factors.where((concerned & ~kept)[:, None, None], self.exploration)

        # Those with no backup are looked at closely, until their law is likely to hold.
        unsure = concerned & self.no_backup & ~admitted
        due = self.refit_at.where(~unsure, step + math.ceil(max(1, 0.05 * step)))
        if (recheck := design.estimate.recheck) is not None:
            grid = 2 ** (recheck / 2).clamp(1, 2**40).log2().floor()  # so that refits coincide
            due = put(due, due[design.agents].minimum(((step + recheck) / grid).ceil() * grid))
        self.refit_at = due.minimum(self.refit_at)
        self._apply(concerned)
        return learned[design.agents]

    def _believe(
        self,
        account: Account,
        appraisal: Appraisal,
        concerned: Tensor,
        put: Callable[[Tensor, Tensor], Tensor],
        step: int,
    ) -> None:
        """Take in the `appraisal` of those `concerned` (H,), whose rows `put` places."""
        self.white = put(self.white, appraisal.white)
        account.validated = put(account.validated, appraisal.validated)
        self.steady = put(self.steady, appraisal.steady)
        self.recovery = put(self.recovery, appraisal.recovery)
        self.departure = put(self.departure, appraisal.departure)
        # A model that is fitted to its own law's failure would excuse it.
        losing = self.policy.learned & (account.level > account.worth)
        blamed = self.tried_law & (losing | (self.mode == Mode.RECOVERING))
        most = self.guessed.maximum(account.baseline.rate).where(blamed, math.inf)
        self.guessed = put(self.guessed, appraisal.rate).minimum(most)
        self.predicted = self.guessed.where(account.validated, self.predicted)
        self.may_learn = self.may_learn | (account.validated & self.on_trial & ~self.stopped)

        ineffective = put(self.ineffective, appraisal.ineffective)
        self._close(account, (concerned & self.eligible) | (ineffective != self.ineffective), step)
        self.ineffective = ineffective
        self.forget()

    def _priced(self, factors: Tensor, has_model: bool) -> Tensor:
        """Exploration grows only from what was really played. Unless a validated model sizes it,
        its inputs cost at most the budget's share of a step. A transient pays for it only once
        there is a model, since the schedule's first guess takes all motion for noise.
        """
        if (limits := self.setup.rate_limits) is not None:  # so that the law has room to move
            room = self.setup.thresholds.rate_share * limits[1].minimum(-limits[0])
            factors = factors * (room / factors.norm(dim=2)).clamp(max=1)[..., None]
        if (account := self.account) is None:
            return factors.clone()
        rules, step = self.setup.thresholds, account.worth.maximum(account.level * has_model)
        effort, S = self.setup.R, self.setup.move_cost
        effort = effort if S is None else effort + 2 * S  # each draw is a move there and one back
        price = rules.budget * step / (factors * (effort @ factors)).sum((1, 2))
        price, sizes = price.where(~account.validated, math.inf), factors.norm(dim=2)
        most = (rules.ramp * self.policy.exploration.norm(dim=2)).maximum(self.region.earned)
        # With none at all, u is a function of x, and no model can tell their effects apart.
        most = most.minimum(price.sqrt()[:, None] * sizes).fmax(self.region.earned / 2)
        share = (most / sizes).nan_to_num(1.0).amin(1)
        share = share.clamp(max=1).where(~self.no_backup, 1)
        return factors * share[:, None, None]

    # What a move entails

    def _switch(self, agents: Tensor, mode: Mode, reason: Reason | None, step: int) -> None:
        if reason is not None:
            self.reason = self.reason.where(~agents, reason)
        if not (moved := agents & (self.mode != mode)).any():
            return
        self.mode, self.since = self.mode.where(~moved, mode), self.since.where(~moved, step)
        if mode not in (Mode.LEARNED, Mode.NO_BACKUP):
            self.policy.fall_back(moved)
        if mode in (Mode.EXPLORING, Mode.LEARNED) and self.account is not None:
            promised = self.account.validated & (mode == Mode.LEARNED)
            self.account.open_trial(moved, self.recovery * promised)
            self.tried_law = self.tried_law.where(~moved, mode == Mode.LEARNED)
        if mode == Mode.LEARNED and self.account is not None:
            # A radius that noise has earned says nothing of a push in one direction.
            moved, first = moved & ~self.account.validated, self.setup.thresholds.shortest_trial
            explored = self.policy.exploration.norm(dim=2) * self.white[:, None]
            self.region.restart(moved, explored, self.account.rate, self.failures)
            self.review_at = self.review_at.where(~moved, step + first)
        self.forget()

    def _close(self, account: Account, agents: Tensor, step: int) -> Tensor:
        """End the period of the `agents`. Returns (H,) its cost over the baseline's."""
        payer, exploring = 1 + self.tried_law, self.mode == Mode.EXPLORING
        payer = payer if self.measuring is None else payer * ~self.measuring
        recovery = self.recovery * (account.validated & self.policy.learned)
        ratio = account.close(agents, payer, exploring, recovery, step)
        predicted = self.guessed.where(self.white & exploring & ~self.stopped, self.predicted)
        # A model takes its law's swings for a disturbance, but only the mean input holds anything.
        rules, dear = self.setup.thresholds, account.level > account.baseline.rate
        steady = self.steady.minimum(rules.holding * account.holding).where(dear, self.steady)
        # With no slack, a law that pays just the least effort would trip the CUSUM in the end.
        predicted = predicted + (1 + rules.budget) * steady
        rate = account.baseline.per_step(predicted, step)
        account.rate = rate.where(agents, account.rate)
        fresh = account.baseline.freshness(step).where(~account.validated, 1)
        account.multiple = (fresh * account.baseline.multiple).where(agents, account.multiple)
        if self.measuring is not None:  # exploration answers only for the steps after those
            account.open_trial(agents & exploring & self.measuring)
        return ratio

    def _apply(self, agents: Tensor) -> None:
        """Set the exploration, the limits of the trial and the region of the `agents`."""
        self.forget()
        account, rules = self.account, self.setup.thresholds
        explores = self.mode != Mode.ABORTED if account is None else self.on_trial | self.no_backup
        factors = self.exploration * explores[:, None, None]
        if account is not None:
            judged = self.on_trial & (~account.baseline.young | (account.rate > 0))
            judged = judged if self.measuring is None else judged & ~self.measuring
            account.set_limits(agents, judged, self.tried_law, self._trusted(account))
            law = (account.validated & self.policy.learned) * 0.5**self.failures
            free = account.validated | ~self.policy.learned
            free &= self.white & (self.saturations == 0)
            radius = rules.sigmas * factors.norm(dim=2) * free[:, None]
            radius = radius + self.departure * law[:, None]
            self.region.grant(agents, radius.where(~self.no_backup[:, None], math.inf))
        self.policy.exploration = factors.where(agents[:, None, None], self.policy.exploration)
