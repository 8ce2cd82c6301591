"""What each agent plays and why, as a table for a user and as counts for TensorBoard."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._base._group import Group, fleet_sum
from ._modes import Mode, Reason, label
from ._supervisor import Supervisor

if TYPE_CHECKING:
    import pandas

_NEVER_ON_K0 = Reason.ADMITTED, Reason.NO_K0, Reason.K0_UNSTABLE


class Status(NamedTuple):
    """(H,) each: the columns of `Controller.status`, with the first two as codes."""

    mode: Tensor
    reason: Tensor
    since: Tensor
    cost_ratio: Tensor

    @classmethod
    def of(cls, supervisor: Supervisor, lost: Tensor | None, step: int) -> "Status":
        """`lost` (H,) counts the latest steps in a row without a reading."""
        mode, reason, since = supervisor.mode, supervisor.reason, supervisor.since
        if lost is not None:
            sees = lost == 0
            mode, reason = mode.where(sees, Mode.BLIND), reason.where(sees, Reason.NO_READING)
            since = since.where(sees, (step - lost).clamp(min=0).long())
        return cls(mode, reason, since, supervisor.cost_ratio())

    def table(self, first_agent: int) -> "pandas.DataFrame":
        import pandas  # slow to import

        columns = {
            "mode": pandas.Categorical.from_codes(self.mode.tolist(), list(map(label, Mode))),
            "reason": pandas.Categorical.from_codes(self.reason.tolist(), list(map(label, Reason))),
            "since": self.since.cpu().numpy(),
            "cost_ratio": self.cost_ratio.cpu().numpy(),
        }
        agents = pandas.RangeIndex(len(self.mode), name="agent") + first_agent
        return pandas.DataFrame(columns, agents).astype({"mode": str, "reason": str})

    def scalars(self, on_K0: Tensor, group: Group) -> dict[str, float]:
        """The agents in each mode, those `on_K0` (H,) for each reason, and the mean cost ratio."""
        modes = self.mode.bincount(minlength=len(Mode))
        reasons = self.reason[on_K0].bincount(minlength=len(Reason))
        ratios = self.cost_ratio.nansum()[None], self.cost_ratio.isfinite().sum()[None]
        *numbers, total, agents = fleet_sum(group, torch.cat([modes, reasons, *ratios])).tolist()
        tags = [f"mode/{label(m)}" for m in Mode] + [f"on_K0/{label(r)}" for r in Reason]
        scalars = dict(zip(tags, numbers, strict=True))
        for reason in _NEVER_ON_K0:
            del scalars[f"on_K0/{label(reason)}"]
        return scalars | ({"cost_ratio/mean": total / agents} if agents else {})
