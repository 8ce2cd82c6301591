"""The supervisor's work at each step: bound the input before it is played, and charge it after."""

import math
from typing import NamedTuple

from torch import Tensor

from ._account import Account, Bill
from ._reference import ReferenceModel
from ._supervisor import Supervisor
from .laws._law import Law

_LOOKAHEAD = 20  # steps of a preview in which a jump of the reference already counts


class Action(NamedTuple):
    """What `act` asked for, kept until `observe` says what was done.

    Attributes:
        backup, departure: (H, du) K0's input, and how far from it the law wanted to go.
        preview: (H, N, dx) the reference, if any.
        aim: the fields of the law's `Aim`, if it had one.
        bound, limited: as the law left them.
        cut: (H,) or None: whose law the trust region held back.
        blind: (H,) or None: who had no reading.
    """

    u: Tensor
    backup: Tensor
    departure: Tensor
    preview: Tensor | None = None
    aim: list[Tensor] | None = None
    bound: Tensor | None = None
    limited: Tensor | None = None
    cut: Tensor | None = None
    blind: Tensor | None = None


class Meter:
    """It has no state of its own, and switches no one: it reports whom to stop."""

    def __init__(
        self, supervisor: Supervisor, account: Account, law: Law, reference: ReferenceModel
    ) -> None:
        self._supervisor, self._account = supervisor, account
        self._law, self._reference = law, reference

    def new_demand(
        self, x: Tensor, preview: Tensor | None, fresh: Tensor | None
    ) -> tuple[Tensor, int] | None:
        """(H,) who meets a larger jump than K0 has taken, and the steps until it has arrived."""
        account, supervisor = self._account, self._supervisor
        if (jump := account.jump(x, _ahead(preview), fresh)) is None:
            return None
        vouched, novel = self._vouched(fresh), account.is_novel(jump) & supervisor.charged
        if (lifted := vouched & (novel if fresh is None else novel | fresh)).any():
            supervisor.region.set(lifted, math.inf)
        novel &= ~vouched if supervisor.measuring is None else ~vouched & ~supervisor.measuring
        return novel, 0 if preview is None else min(_LOOKAHEAD, preview.shape[1])

    def _vouched(self, fresh: Tensor | None) -> Tensor:
        """(H,) whose law takes a jump: one that keeps limits, or a validated one at a reset."""
        learned = self._supervisor.policy.learned
        if self._law.keeps_limits:
            return learned
        return learned & self._account.validated & (fresh is not None and fresh)

    def share(self, departure: Tensor, cusum: Tensor) -> Tensor | None:
        """As `TrustRegion.share`, for steps that begin at the `cusum` (H, T).

        The wide region of a validated law closes as it uses up its stake. So it loses ever more
        slowly, and K0 has mostly taken over by the time of a stop.
        """
        if (cushion := self._account.cushion(cusum)) is not None:
            bold = self._supervisor.policy.learned & self._account.validated
            departure = departure / cushion.where(bold[:, None], 1)[..., None]
        return self._supervisor.region.share(departure)

    def restrict(self, action: Action) -> Action:
        """With its input within the trust region."""
        share = self.share(action.departure.unsqueeze(1), self._account.cusum.unsqueeze(1))
        if share is None:
            return action
        share = share if action.limited is None else share.where(~action.limited[:, None], 1)
        cut = (share[:, 0] < 1) & self._supervisor.policy.learned
        u = action.u.where(share == 1, action.backup.lerp(action.u, share))
        return action._replace(u=u, cut=cut)

    def observe(
        self,
        action: Action,
        row: Tensor,
        u: Tensor,
        fresh: Tensor | None,
        mask: Tensor | None,
        wild: Tensor | None,
    ) -> tuple[Tensor | None, Tensor | None]:
        """Charge one step. Returns the overruns (H, 2), and (H,) whose trial the actuator cut."""
        account, supervisor, changed = self._account, self._supervisor, None
        charged = both(mask, None if action.limited is None else ~action.limited)
        bill = self.bill(row, action.preview, fresh, mask, charged)
        overruns = account.overruns(bill)
        self.charge(bill, charged, wild, action.departure[:, None], action.backup[:, None])
        if action.cut is not None:
            # K0 knows the plant's sign, which a model of quiet rows can have wrong.
            push = (action.u - action.backup)[:, None] @ account.setup.R
            agrees = (push[:, 0] * action.backup).sum(1) >= 0
            trusted = action.cut & account.validated & account.calm & agrees
            pace = trusted * 0.5**supervisor.failures
            supervisor.region.widen(pace, action.departure)
        if not action.u.equal(u):
            gap = (action.u - u).abs_() if mask is None else (action.u - u).abs_() * mask[:, None]
            changed = supervisor.region.missed(gap, supervisor.quiet) & supervisor.on_trial
        return None if overruns is None else overruns[:, 0], changed

    def bill(
        self,
        rows: Tensor,
        preview: Tensor | None,
        fresh: Tensor | None,
        mask: Tensor | None,
        charged: Tensor | None,
    ) -> Bill:
        """For the next rows, once the account has any jump that they begin with."""
        account, dx, ahead = self._account, self._account.reference.shape[1], _ahead(preview)
        if (jump := account.jump(rows[:, 0, :dx], ahead, fresh)) is not None:
            jump = jump if mask is None else jump * mask[:, None]
            gap = account.setup.layout.at_rest(jump, 0 * self._supervisor.policy.offset)
            promised = 2 * self._reference.cost_to_go(gap) * self._vouched(fresh)
            account.add_jump(jump, promised)
        account.follow(ahead, mask)
        if preview is not None:
            rows = rows.clone()
            rows[:, 0, :dx].sub_(preview[:, 0])
            rows[:, 0, -dx:].sub_(preview[:, min(1, preview.shape[1] - 1)])
            rows = rows if mask is None else rows * mask[:, None, None]
        return account.bill(rows, charged)

    def charge(
        self,
        bill: Bill,
        charged: Tensor | None,
        wild: Tensor | None,
        departure: Tensor,
        backup: Tensor,
    ) -> None:
        measuring, quiet = self._supervisor.measuring, self._supervisor.quiet
        measuring = None if measuring is None else both(measuring, charged)
        self._account.charge(bill, charged, measuring, wild)
        quiet = None if quiet is None else both(quiet, charged)
        self._supervisor.region.observe(departure, backup, quiet)


def _ahead(preview: Tensor | None) -> Tensor | None:
    return None if preview is None else preview[:, min(_LOOKAHEAD, preview.shape[1]) - 1]


def both(flags: Tensor | None, others: Tensor | None) -> Tensor | None:
    """Their intersection, where None stands for all."""
    return others if flags is None else flags if others is None else flags & others
