"""What each agent has paid, against what it would have paid on K0. It needs no model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._baseline import Baseline
from ._cost import StageCost
from ._parts import Part, Saved, Setup


class Bill(NamedTuple):
    """For one step: its cost, that of the error after it, and the CUSUM statistic, each (H,).

    A block of steps has (T, H), so that either goes with the account's own figures.
    """

    cost: Tensor
    error: Tensor
    cusum: Tensor


class Account(Part):
    """Charges each step to K0, to exploration or to the learned law, and says when a trial is over.

    Steps are summed over a period, which `close` enters in the ledger. Attributes are (H,).

    Attributes:
        ledger: (H, 3, 4) for the three payers: their cost, their steps, and what was expected of K0
            for those steps and for their demand.
        rate, multiple: K0's cost for a step and for a demand, to which the present trial is held.
        cusum, threshold, credit: the sum of the cost beyond that; where it ends the trial; and how
            far it may fall below zero, for a transient that is still to be paid.
        ceiling: the cost of an error that ends the trial.
        level, holding: the mean cost of the last period, and the cost of its mean input.
        validated: whose model has passed its tests.
        demand: the cost of the jumps' errors, as far as they are taken to have faded.
        reference: (H, dx) the last one.
    """

    ledger: Saved[Tensor]
    rate: Saved[Tensor]
    multiple: Saved[Tensor]
    cusum: Saved[Tensor]
    threshold: Saved[Tensor]
    credit: Saved[Tensor]
    ceiling: Saved[Tensor]
    level: Saved[Tensor]
    holding: Saved[Tensor]
    validated: Saved[Tensor]
    demand: Saved[Tensor]
    reference: Saved[Tensor]
    roughness: Saved[Tensor]  # the mean cost of the reference's latest moves ...
    moved: Saved[Tensor]  # ... and that of the last one ...
    moved_at: Saved[int]  # ... as of this time
    last_error: Saved[Tensor]
    # The open period
    clock: Saved[int]
    opened: Saved[Tensor]  # on that clock, and later by each step that was not charged
    spent: Saved[Tensor]
    inputs: Saved[Tensor]  # (H, du) their sum
    demanded: Saved[Tensor]
    promised: Saved[Tensor]  # for jumps, on a model's word
    highest: Saved[Tensor]  # of the jumps

    def __init__(self, cost: Callable[[Tensor], Tensor] | None = None) -> None:
        self._own_cost, self.baseline = cost, Baseline()

    def start(self, setup: Setup) -> None:
        super().start(setup)
        (agents, du, dx), zeros = setup.K0.shape, setup.K0.new_zeros
        self.ledger, self.validated, self.clock = zeros(agents, 3, 4), zeros(agents).bool(), 0
        self.rate = self.cusum = self.credit = self.level = self.last_error = zeros(agents)
        self.opened = self.spent = self.demanded = self.promised = self.highest = zeros(agents)
        self.multiple = self.roughness = self.moved = self.rate
        self.moved_at = 0
        self.demand, self.reference, self.inputs = self.rate, zeros(agents, dx), zeros(agents, du)
        self.threshold = self.ceiling = self.holding = zeros(agents) + math.inf
        self.forget()

    def forget(self) -> None:
        self.cost = StageCost(self.setup, self._own_cost)
        self._decay = math.exp(-1 / self.setup.thresholds.settling)
        self._span = 1 / (1 - self._decay**2)  # the sum of a fading jump's costs, over its first
        self._fading, self._follows = bool(self.demand.any()), bool(self.reference.any())

    # Jumps

    def jump(self, x: Tensor, reference: Tensor | None, fresh: Tensor | None) -> Tensor | None:
        """(H, dx) the change of the error that no law caused; None if there is none."""
        moved = self._move(reference)
        if moved is not None:
            # Moves as large as the usual ones are part of what each step costs.
            rare = self.cost.of_error(moved) > self.setup.thresholds.rarity * self._roughness()
            moved = moved * rare[:, None] if rare.any() else None
        if fresh is None:
            return moved
        reference = torch.zeros_like(x) if reference is None else reference
        # A gap in the rows is no jump, so only the growth of the error counts.
        growth = 1 - (self.last_error / self.cost.of_error(x - reference)).sqrt()
        restart = (x - reference) * growth.nan_to_num(0.0).clamp(min=0)[:, None]
        return restart.where(fresh[:, None], 0 if moved is None else moved)

    def follow(self, reference: Tensor | None, mask: Tensor | None) -> None:
        """Note the `reference` of the next step, for those in `mask` (H,), or all."""
        if (moved := self._move(reference)) is not None:
            moved = moved if mask is None else moved * mask[:, None]
            # A move that stands alone says nothing of the next ones.
            size, before = self.cost.of_error(moved), self.moved * (self.clock == self.moved_at + 1)
            self.roughness = self._roughness() + (1 - self._decay) * size.minimum(before)
            self.moved, self.moved_at = size, self.clock
            reference = torch.zeros_like(moved) if reference is None else reference
            kept = reference if mask is None else reference.where(mask[:, None], self.reference)
            self.reference, self._follows = kept, bool(kept.any())

    def rests_at(self, reference: Tensor | None) -> bool:
        """Whether that is the last reference again."""
        return not self._follows if reference is None else reference.equal(self.reference)

    def _move(self, reference: Tensor | None) -> Tensor | None:
        if self.rests_at(reference):
            return None
        return self.reference if reference is None else self.reference - reference

    def _roughness(self) -> Tensor:
        return self.roughness * self._decay ** (self.clock - self.moved_at)

    def is_novel(self, jump: Tensor) -> Tensor:
        known = self.baseline.largest.maximum(self.baseline.peak).maximum(self.rate)
        return self.cost.of_error(jump) > self.setup.thresholds.novelty * known

    def add_jump(self, jump: Tensor, promised: Tensor) -> None:
        """Credit what K0 would pay for it, or the cost that a model has `promised` (H,)."""
        own = self.cost.of_error(jump)
        credit = self.multiple * self._span * own
        more = (promised.minimum(self._span * own) - credit).clamp(min=0)
        self.credit, self.cusum = self.credit + credit + more, self.cusum - credit - more
        self.promised, self.highest = self.promised + more, self.highest.maximum(own)
        self.demand = self.demand + own
        self._fading = bool(self.demand.any())
        self.ceiling = self.ceiling.maximum(self.setup.thresholds.peak * own)
        self.baseline.peak = self.baseline.peak.maximum(
            own * (self.threshold.isfinite() | (promised > 0))
        )

    # Steps

    def bill(self, row: Tensor, charged: Tensor | None) -> Bill:
        """For the next `row` (H, 1, ·), measured from the reference, of those `charged`, or all."""
        both = self.cost.of_rows(row).squeeze(1)
        cost, error = both.select(1, 0), both.select(1, 1)
        excess = cost - self.rate
        if charged is not None:
            cost, excess = cost * charged, excess * charged
        return Bill(cost, error, excess.add_(self.cusum).clamp_min_(self.credit.relu().neg_()))

    def bill_block(self, rows: Tensor) -> Bill:
        """The same for the next `rows` (H, T, ·) of all."""
        cost, error = self.cost.of_rows(rows).permute(2, 1, 0)
        sums = (cost - self.rate).cumsum_(0)
        start = (-self.credit.relu() - sums.cummin(0).values).maximum(self.cusum)
        return Bill(cost, error, sums + start)

    def overruns(self, bill: Bill) -> Tensor | None:
        """(2, ..., H) where the steps pass the threshold, and the ceiling; None if nowhere."""
        over, high = bill.cusum > self.threshold, bill.error > self.ceiling
        return torch.stack([over, high]) if over.any() or high.any() else None

    def charge(
        self,
        bill: Bill,
        u: Tensor,
        charged: Tensor | None,
        measuring: Tensor | None,
        wild: Tensor | None,
    ) -> None:
        """Enter the `bill` of the inputs `u` (..., H, du).

        `wild` (..., H) steps may be a sensor's fault, so their cost is capped.
        """
        cost, error, self.cusum = bill
        if wild is not None:
            cost, error = cost.minimum(self._ceiling()).where(wild, cost), error * ~wild
        steps, peak = 1, error
        if cost.ndim > 1:
            steps, peak, self.cusum = len(cost), error.amax(0), self.cusum[-1]
            cost, error, u = cost.sum(0), error[-1], u.sum(0)
        if charged is not None:
            error, u = error.where(charged, self.last_error), u * charged[:, None]
            self.opened = self.opened + steps * ~charged
        self.spent, self.inputs, self.last_error = self.spent + cost, self.inputs + u, error
        self.clock += steps
        if measuring is not None:
            self.baseline.peak = self.baseline.peak.maximum(peak * measuring)
        if self._fading:
            fade = self._decay ** (2 * steps)
            demand = self.demand if charged is None else self.demand * charged
            self.demanded = self.demanded.add(demand, alpha=self._span * (1 - fade))
            self.demand = self.demand * fade

    # Periods and trials

    def close(
        self, due: Tensor, payer: Tensor, exploring: Tensor, recovery: Tensor, now: int
    ) -> Tensor:
        """End the period of those `due` (H,), at the cost of `payer` (H,), a row of the ledger.

        `recovery` (H,) is the cost-to-go of a validated law that is playing, or zero.
        Returns (H,) the period's cost over the baseline's.
        """
        period = self.spent, self.clock - self.opened, self.demanded, self.promised
        cost, steps, demand, promised = torch.stack(period) * due
        expected = self.rate * steps, self.multiple * demand + promised
        entry = torch.stack([cost, steps, *expected], 1)[:, None]
        self.ledger = self.ledger.scatter_add(1, payer[:, None, None].expand(-1, 1, 4), entry)
        self.level = (cost / steps).where(steps > 0, self.level)
        mean = (self.inputs / steps[:, None])[:, None]
        self.holding = (mean @ self.setup.R @ mean.mT)[:, 0, 0].where(steps > 0, self.holding)
        measured, exploring = (payer == 0) & (steps > 0), exploring & (payer == 1) & (steps > 0)
        if measured.any():
            path = self.setup.thresholds.rarity * self._roughness() * steps
            self.baseline.measure(measured, cost, steps, demand, path, now)
            self.baseline.largest = self.baseline.largest.maximum(self.highest * measured)
        if exploring.any():
            self.baseline.bound(exploring, self.level)
        sums = torch.stack([self.spent, self.demanded, self.promised, self.highest]) * ~due
        self.spent, self.demanded, self.promised, self.highest = sums
        self.opened, self.inputs = self.opened.where(~due, self.clock), self.inputs * ~due[:, None]
        # Credit that outlasted its transient would hide the next loss. A model knows when that is.
        owed = self._span * self.level.maximum(self.multiple.clamp(min=1) * self.demand)
        owed = (self.credit * self._decay**steps).minimum(owed).maximum(recovery)
        self.credit = self.credit.minimum(owed).where(steps > 0, self.credit)
        if self._fading:  # so that steps are spared the work
            self.demand = self.demand.where(~due | (self.demand > 1e-9 * self.level), 0)
            self._fading = bool(self.demand.any())
        return (cost / (expected[0] + expected[1])).nan_to_num(1.0)

    def open_trial(self, agents: Tensor, recovery: Tensor | float = 0.0) -> None:
        """It is not blamed for a jump that is still fading, nor for the state that it starts from,
        if a model has promised to clear that at the cost `recovery` (H,).
        """
        credit = self._span * (self.multiple * self.demand).minimum(self.level)
        credit = credit + self._most_credit().clamp(max=recovery)
        self.credit, self.cusum = (
            credit.where(agents, self.credit),
            self.cusum.where(~agents, -credit),
        )

    def covers(self, recovery: Tensor, trusted: Tensor) -> Tensor:
        """(H,) whose trial could pay that `recovery`. Rows that were only observed set no price."""
        stake = self.setup.thresholds.law_stake * self.funds(trusted)[2].clamp(min=0)
        return (recovery <= self._most_credit() + stake) | (self.level == 0)

    def _most_credit(self) -> Tensor:
        """The allowance at the present cost. It grows with the run, as a slow plant needs."""
        rules = self.setup.thresholds
        return rules.budget * (self.clock + rules.validated_advance) * self.rate.maximum(self.level)

    def set_limits(self, agents: Tensor, judged: Tensor, law: Tensor, trusted: Tensor) -> None:
        """For the `agents`, of whom those `judged` are on trial, for a `law` or for exploration."""
        rules, (allowance, funds, law_funds) = self.setup.thresholds, self.funds(trusted)
        funds = (law_funds.where(law, funds) + self.cusum.clamp(min=0)).minimum(allowance)
        # Stopping a sound law for an old debt would save nothing.
        funds = funds.maximum(rules.budget * rules.advance * self.rate * (law & trusted))
        threshold = (rules.law_stake * funds).where(law, rules.exploration_stake * funds)
        self.threshold = threshold.where(judged, math.inf).where(agents, self.threshold)
        self.ceiling = self._ceiling().where(judged, math.inf).where(agents, self.ceiling)

    def cushion(self, cusum: Tensor) -> Tensor:
        """(..., H) the share of the stake that is left at the `cusum`."""
        left = (1 - cusum / self.threshold).nan_to_num_(1.0)
        return left.clamp_(self.setup.thresholds.least_cushion, 1)

    @property
    def calm(self) -> Tensor:
        """(H,) whose trial is far from its end."""
        return self.cusum <= self.setup.thresholds.calm * self.threshold

    def _ceiling(self) -> Tensor:
        rules = self.setup.thresholds
        return (rules.peak * self.baseline.peak).maximum(rules.peak_steps * self.rate)

    # Totals

    @property
    def worth(self) -> Tensor:
        """(H,) the best present estimate of a step on K0."""
        return self.baseline.rate.maximum(self.rate)

    @property
    def paid(self) -> Tensor:
        """(H,) in all, as of the last review."""
        return self.ledger[..., 0].sum(1)

    @property
    def played_law(self) -> Tensor:
        """(H,) whether a learned law has ever been charged."""
        return self.ledger[:, 2, 1] > 0

    def debts(self) -> Tensor:
        """(H, 2) what exploration and learned laws have cost beyond K0.

        Past steps are valued anew as K0 is measured. A lower rate withdraws savings. A higher one
        cancels debts, but makes no savings: K0 may have become dearer only since.
        """
        cost, steps, expected, demanded = self.ledger[:, 1:].unbind(2)
        cost = cost - demanded
        return cost - (self.worth[:, None] * steps).minimum(expected.maximum(cost))

    def funds(self, trusted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(H,) each: what learning may add in all, and what is left to explore and to try laws.

        The `trusted` (H,) have the larger advance.
        """
        rules, debts = self.setup.thresholds, self.debts()
        debt, ahead = debts.sum(1), torch.where(trusted, rules.validated_advance, rules.advance)
        allowance = rules.budget * (self.paid - debt + ahead * self.worth)
        return allowance, allowance - debt, allowance - debts[:, 1]

    def cost_ratio(self) -> Tensor:
        """(H,) what has been paid over K0's estimated cost, as of the last review."""
        paid = self.paid
        return (paid / (paid - self.debts().sum(1))).where(paid > 0, 1)
