"""The supervisor's work at each step: bound the input before it is played, and charge it after."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    """It has no state to save, and switches no one: it reports whom to stop."""

    def __init__(
        self, supervisor: Supervisor, account: Account, law: Law, reference: ReferenceModel
    ) -> None:
        self._supervisor, self._account = supervisor, account
        self._law, self._reference = law, reference
        self._read: tuple[Tensor, Tensor, Tensor] | None = None  # the last preview, by `_of`

    def new_demand(
        self, x: Tensor, preview: Tensor | None, fresh: Tensor | None
    ) -> tuple[Tensor, int] | None:
        """(H,) who meets a larger jump than K0 has taken, and the steps until it has arrived."""
        account, supervisor = self._account, self._supervisor
        if (jump := account.jump(x, self._of(preview)[0], fresh)) is None:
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
        """As `TrustRegion.share`, for steps that begin at the `cusum` (..., H).

        The wide region of a validated law closes as it uses up its stake. So it loses ever more
        slowly, and K0 has mostly taken over by the time of a stop.
        """
        account, region = self._account, self._supervisor.region
        # Most steps would lie within even if every region closed, and all the way.
        used = (cusum / account.threshold).relu_().unsqueeze(-1)
        if (departure.addcmul(used, region.radius) <= region.radius).all():
            return None
        bold = self._supervisor.policy.learned & account.validated
        return region.share(departure / account.cushion(cusum).where(bold, 1).unsqueeze(-1))

    def restrict(
        self, u: Tensor, backup: Tensor, departure: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """`u` within the trust region, and (H,) whose law that held back, unless it held none."""
        if (share := self.share(departure, self._account.cusum)) is None:
            return u, None
        share = share if (limited := self._law.limited) is None else share.where(~limited, 1)
        cut, share = (share < 1) & self._supervisor.policy.learned, share.unsqueeze(1)
        return u.where(share == 1, backup.lerp(u, share)), cut

    def observe(
        self,
        action: Action,
        row: Tensor,
        u: Tensor,
        fresh: Tensor | None,
        mask: Tensor | None,
        wild: Tensor | None,
    ) -> tuple[Tensor | None, Tensor | None]:
        """Charge one step. Returns the overruns (2, H), and (H,) whose trial the actuator cut."""
        account, supervisor, changed = self._account, self._supervisor, None
        charged = mask if action.limited is None else both(mask, ~action.limited)
        ahead, origin = self._of(action.preview)
        self.begin(row, ahead, fresh, mask)
        if origin is not None:
            row = row - origin if mask is None else (row - origin) * mask[:, None, None]
        overruns = account.overruns(bill := account.bill(row, charged))
        wild = None if wild is None else wild[:, 0]
        self.charge(bill, u, charged, wild, action.departure, action.backup)
        if action.cut is not None:
            # K0 knows the plant's sign, which a model of quiet rows can have wrong.
            push = (action.u - action.backup).unsqueeze(1).bmm(account.setup.R).squeeze(1)
            agrees = (push * action.backup).sum(1) >= 0
            trusted = action.cut & account.validated & account.calm & agrees
            pace = trusted * 0.5**supervisor.failures
            supervisor.region.widen(pace, action.departure)
        if not action.u.equal(u):
            gap = (action.u - u).abs_() if mask is None else (action.u - u).abs_() * mask[:, None]
            changed = supervisor.region.missed(gap, supervisor.quiet) & supervisor.on_trial
        return overruns, changed

    def begin(
        self, rows: Tensor, reference: Tensor | None, fresh: Tensor | None, mask: Tensor | None
    ) -> None:
        """Tell the account of any jump that the next `rows` begin with."""
        account = self._account
        if fresh is None and account.rests_at(reference):
            return
        x = rows[:, 0, : account.reference.shape[1]]
        if (jump := account.jump(x, reference, fresh)) is not None:
            jump = jump if mask is None else jump * mask[:, None]
            gap = account.setup.layout.at_rest(jump, 0 * self._supervisor.policy.offset)
            promised = 2 * self._reference.cost_to_go(gap) * self._vouched(fresh)
            account.add_jump(jump, promised)
        account.follow(reference, mask)

    def charge(
        self,
        bill: Bill,
        u: Tensor,
        charged: Tensor | None,
        wild: Tensor | None,
        departure: Tensor,
        backup: Tensor,
    ) -> None:
        """For a step, or for a block with the steps first."""
        measuring, quiet = self._supervisor.measuring, self._supervisor.quiet
        measuring = None if measuring is None else both(measuring, charged)
        self._account.charge(bill, u, charged, measuring, wild)
        quiet = None if quiet is None else both(quiet, charged)
        self._supervisor.region.observe(departure, backup, quiet)

    def _of(self, preview: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        """(H, dx) the reference that the account follows, and (H, 1, ·) a row with no error."""
        if preview is None:
            return None, None
        if self._read is None or self._read[0] is not preview:
            setup, steps = self._account.setup, preview.shape[1]
            between = setup.state_size + setup.R.shape[1] - preview.shape[2]
            origin = torch.cat([pad(preview[:, 0], (0, between)), preview[:, min(1, steps - 1)]], 1)
            self._read = preview, preview[:, min(_LOOKAHEAD, steps) - 1], origin.unsqueeze(1)
        return self._read[1:]


def both(flags: Tensor | None, others: Tensor | None) -> Tensor | None:
    """Their intersection, where None stands for all."""
    return others if flags is None else flags if others is None else flags & others
