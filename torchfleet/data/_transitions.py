"""What a fleet was seen to do."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from .._base._checks import ArrayLike, as_mask, as_tensor, check_shape, whole_number
from .._base._limits import MAX_ROWS, check_agents, check_dims, check_numbers
from ._moments import Moments
from ._psi import evaluating, fingerprint, psi
from ._values import check_values

_NUMBERS_AT_ONCE = 2**22


class Transitions:
    """Rows `(x, u, x_next)` for each agent, in float64.

    Args:
        x: (H, T, dx) states.
        u: (H, T, du) inputs.
        x_next: (H, T, dx) the states one step later.
        mask: (H, T) the rows that count; all by default. The others are stored as zeros.
        disturbance: (H, T, nd) measured signals that act on the plant but cannot be steered.
            To a model they are further inputs, so `data.u` is `[d; u]`, `input_dim` is nd + du,
            and `data.disturbances` is nd.

    `data[agents]` and `data[:, steps]` slice as for a tensor, but keep both axes.
    `data.report` is set by `read_logs`, and is None otherwise.
    """

    x: Tensor
    u: Tensor
    x_next: Tensor
    mask: Tensor
    disturbances: int = 0
    report: Any = None
    _rows: Tensor | None = None  # [x; u; x_next], where the three are views of one array

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        x_next: ArrayLike,
        mask: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
    ) -> None:
        x = as_tensor("x", x)
        check_shape("x", x, ("H", "T", "dx"))
        agents, steps, _ = x.shape
        u, x_next = as_tensor("u", u, x), as_tensor("x_next", x_next, x)
        check_shape("u", u, (agents, steps, "du"))
        check_shape("x_next", x_next, x.shape)
        check_agents("x (number of agents)", agents)
        check_dims(x.shape[2], u.shape[2])
        whole_number("x (number of rows)", steps, 0, MAX_ROWS)
        check_numbers("x", *x.shape)
        if mask is None:
            self.mask = x.new_ones(agents, steps, dtype=torch.bool)
        else:
            self.mask = as_mask(mask, (agents, steps), x)
        for name, value in (("x", x), ("u", u), ("x_next", x_next)):
            value = torch.where(self.mask[..., None], value, 0)
            check_values(name, value)
            setattr(self, name, value)
        if disturbance is not None:
            d = as_tensor("disturbance", disturbance, x)
            check_shape("disturbance", d, (agents, steps, "nd"))
            check_dims(x.shape[2], d.shape[2] + u.shape[2])
            d = torch.where(self.mask[..., None], d, 0)
            check_values("disturbance", d)
            self.u, self.disturbances = torch.cat([d, self.u], 2), d.shape[2]

    @classmethod
    def from_trajectories(
        cls,
        xs: Sequence[ArrayLike],
        us: Sequence[ArrayLike],
        ds: Sequence[ArrayLike] | None = None,
    ) -> "Transitions":
        """From one trajectory per agent: `xs[h]` is (Tₕ + 1, dx) and `us[h]` is (Tₕ, du).

        Measured disturbances `ds[h]` are (Tₕ, nd).
        """
        if len(xs) != len(us) or len(xs) == 0:
            raise ValueError(
                f"xs, us: expected one trajectory of each per agent, found {len(xs)} and {len(us)}"
            )
        states: list[Tensor] = []
        inputs: list[Tensor] = []
        for h, (x, u) in enumerate(zip(xs, us, strict=True)):
            x, u = as_tensor(f"xs[{h}]", x), as_tensor(f"us[{h}]", u)
            check_shape(f"us[{h}] (agent {h})", u, ("T", inputs[0].shape[1] if h else "du"))
            width = states[0].shape[1] if h else "dx"
            check_shape(f"xs[{h}] (agent {h}; one row more than its u)", x, (len(u) + 1, width))
            states.append(x)
            inputs.append(u)
        lengths = torch.tensor([len(u) for u in inputs], device=states[0].device)
        longest = int(lengths.max())
        check_numbers("xs", len(states), longest, 2 * states[0].shape[1] + inputs[0].shape[1])
        padded = pad_sequence(states, batch_first=True)
        mask = torch.arange(longest, device=lengths.device) < lengths[:, None]
        d = None if ds is None else _padded_disturbances(ds, lengths.tolist())
        return cls(padded[:, :-1], pad_sequence(inputs, batch_first=True), padded[:, 1:], mask, d)

    @classmethod
    def _trusted(
        cls, x: Tensor, u: Tensor, x_next: Tensor, mask: Tensor, *, disturbances: int = 0
    ) -> "Transitions":
        """From tensors that were checked already, without a copy. `u` is `[d; u]`."""
        data = cls.__new__(cls)
        data.x, data.u, data.x_next, data.mask = x, u, x_next, mask
        data.disturbances = disturbances
        return data

    def _like(self, *parts: Tensor) -> "Transitions":
        """Other checked `x, u, x_next, mask`, whose inputs are of the same kinds as these."""
        x, u, x_next, mask = parts
        return self._trusted(x, u, x_next, mask, disturbances=self.disturbances)

    @classmethod
    def _from_rows(cls, rows: Tensor, dx: int, mask: Tensor | None) -> "Transitions":
        """From checked rows `[x; u; x_next]`, without a copy."""
        if mask is None:
            mask = rows.new_ones((), dtype=torch.bool).expand(rows.shape[:2])
        data = cls._trusted(rows[..., :dx], rows[..., dx:-dx], rows[..., -dx:], mask)
        data._rows = rows
        return data

    @property
    def state_dim(self) -> int:
        return self.x.shape[2]

    @property
    def input_dim(self) -> int:
        return self.u.shape[2]

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        agents, steps, dx = self.x.shape
        measured = f"disturbances={self.disturbances}, " if self.disturbances else ""
        return (
            f"Transitions(agents={agents}, steps={steps}, state_dim={dx}, "
            f"input_dim={self.u.shape[2]}, {measured}rows={int(self.mask.sum())})"
        )

    def __getitem__(self, index: Any) -> "Transitions":
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > 2:
            raise ValueError(
                f"index: expected [agents] or [agents, steps], found {len(index)} axes"
            )
        agents, steps = (
            _keep_axis(i, size, self.x.device)
            for i, size in zip((*index, slice(None))[:2], self.mask.shape, strict=True)
        )
        part = self._like(*(t[agents][:, steps] for t in (self.x, self.u, self.x_next, self.mask)))
        if self.report is not None:
            chosen = torch.arange(len(self), device=self.x.device)[agents].tolist()
            part.report = type(self.report)(self.report[h] for h in chosen)
        return part

    def moments(self, features: nn.Module | None = None) -> Moments:
        """Each agent's sums, for the feature map `features` as it is now; `[x; u]` by default."""
        moments = self._sums(features)
        check_values("data (sums of squares)", moments.gram)
        return moments

    @torch.no_grad()
    def _sums(self, features: nn.Module | None) -> Moments:
        agents, steps, dx = self.x.shape
        mark = fingerprint(features, dx, self.input_dim)
        width = (dx + self.input_dim if mark is None else mark.shape[1]) + dx
        check_numbers("moments", agents, width, width)
        if features is None and self._rows is not None:
            gram = self._rows.mT @ self._rows
        else:
            gram = self.x.new_zeros(agents, width, width)
            chunk = max(16, _NUMBERS_AT_ONCE // max(1, agents * width))
            for start in range(0, steps, chunk):
                x, u, x_next, mask = (
                    t[:, start : start + chunk] for t in (self.x, self.u, self.x_next, self.mask)
                )
                with evaluating(features):
                    parts = [x, u] if features is None else [psi(features, x, u, mask)]
                rows = torch.cat([*parts, x_next], -1)
                gram.baddbmm_(rows.mT, rows)
        count = self.mask.count_nonzero(1).to(gram)
        return Moments(gram, count, dx, self.input_dim, mark, self.disturbances)


def _padded_disturbances(ds: Sequence[ArrayLike], lengths: list[int]) -> Tensor:
    if len(ds) != len(lengths):
        raise ValueError(f"ds: expected a trajectory for {len(lengths)} agents, found {len(ds)}")
    each = [as_tensor(f"ds[{h}]", d) for h, d in enumerate(ds)]
    for h, (d, rows) in enumerate(zip(each, lengths, strict=True)):
        check_shape(f"ds[{h}] (agent {h})", d, (rows, each[0].shape[1] if h else "nd"))
    check_numbers("ds", len(each), max(lengths), each[0].shape[1])
    return pad_sequence(each, batch_first=True)


def count_disturbances(parts: Sequence[Transitions | Moments]) -> int:
    """How many of the inputs are disturbances, on which all `parts` must agree."""
    if len(counts := {part.disturbances for part in parts}) > 1:
        raise ValueError(f"data: expected one number of disturbances, found {sorted(counts)}")
    return counts.pop()


def _keep_axis(index: Any, size: int, device: torch.device) -> Any:
    if isinstance(index, slice):
        return index
    return torch.arange(size, device=device)[index].reshape(-1)
