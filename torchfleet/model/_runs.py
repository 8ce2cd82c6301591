"""Free runs: each step starts from the model's own prediction, under the logged inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..data._form import history
from ..data._psi import unchecked_psi
from ..data._transitions import Transitions
from ..data._window import Window

_NUMBERS_AT_ONCE = 2**22
_GOLDEN = (5**0.5 - 1) / 2


def free_run(
    weights: Tensor,
    features: nn.Module | None,
    window: Window,
    state: Tensor,
    inputs: Tensor,
    bounds: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """(R, 1 + K, size): `state` (R, size), and the states that `inputs` (R, K, du) lead to.

    Args:
        weights: (R, dx, n) give the newest measurement. The rest of a state is the `window`'s past.
        bounds: (R, K, dx) each, between which the predictions are held.
    """
    dx, path = weights.shape[1], [state]
    for step, u in enumerate(inputs.unbind(1)):
        x = (weights * regressors(features, state, u)[:, None]).sum(2)
        if bounds is not None:
            x = x.nan_to_num(torch.inf).clamp(bounds[0][:, step], bounds[1][:, step])
        state = torch.cat([x, window.past(state, u, dx)], 1) if any(window) else x
        path.append(state)
    return torch.stack(path, 1)


def regressors(features: nn.Module | None, state: Tensor, u: Tensor) -> Tensor:
    """ψ, which on a run that diverges need not be finite."""
    return torch.cat([state, u], -1) if features is None else unchecked_psi(features, state, u)


class Runs(NamedTuple):
    """R runs of up to K steps.

    Attributes:
        owner: (R,) their agents.
        start: (R, size) the measured states that they start from.
        at, mask: (R, K) their rows, and which count. Past its end a run repeats its last row.
        u, measured: (R, K, du) and (R, K, dx).
    """

    owner: Tensor
    start: Tensor
    at: Tensor
    mask: Tensor
    u: Tensor
    measured: Tensor

    def path(
        self, weights: Tensor, features: nn.Module | None, window: Window, reach: Tensor
    ) -> Tensor:
        """`free_run` under each agent's `weights`, held within `reach` of the measurements."""
        bounds = self.measured - reach, self.measured + reach
        return free_run(weights[self.owner], features, window, self.start, self.u, bounds)


@dataclass(frozen=True)
class Rows:
    """The N rows that count of a fleet of `agents`, in order and without padding.

    Attributes:
        owner, depth: (N,) each row's agent, and how many rows lead up to it without a break.
        x, u, measured: (N, size), (N, du), and (N, dx) the measurement that came next.
    """

    agents: int
    owner: Tensor
    depth: Tensor
    x: Tensor
    u: Tensor
    measured: Tensor

    @classmethod
    def of(cls, parts: Sequence[Transitions], dx: int) -> "Rows":
        agents, columns = 0, []
        for part in parts:
            values = history(part), part.x, part.u, part.x_next[..., :dx]
            columns.append([part.mask.nonzero()[:, 0] + agents, *(t[part.mask] for t in values)])
            agents += len(part)
        return cls(agents, *map(torch.cat, zip(*columns, strict=True)))

    @property
    def count(self) -> Tensor:
        """(H,) each agent's rows."""
        return self.owner.bincount(minlength=self.agents).to(self.x)

    def runs(self, horizon: int, cuts: int = 1, width: int = 1) -> Iterator[Runs]:
        """Cut each unbroken stretch into runs of `horizon` steps, and shorter ones at its ends.

        Args:
            cuts: how many times, each at other places. Each row is in so many runs. With several,
                `horizon` is the mean length.
            width: the numbers that the caller needs for a step, which limits the runs in a batch.
        """
        firsts, lengths, shift = [], [], self.x.new_zeros(())
        if cuts > 1:  # at even spacing, runs could all start in one phase of a periodic input
            stretch = (self.depth == 0).cumsum(0)
            shift = (_GOLDEN * (stretch.bincount()[stretch] + self.depth // horizon).double()) % 1
        for cut in range(cuts):
            begins = (self.depth % horizon == (cut + shift) * horizon // cuts) | (self.depth == 0)
            firsts.append(first := begins.nonzero()[:, 0])
            lengths.append(first.diff(append=first.new_tensor([len(begins)])))
        length, order = torch.cat(lengths).sort(descending=True, stable=True)
        first, done = torch.cat(firsts)[order], 0
        while done < len(first):
            steps = torch.arange(int(length[done]), device=first.device)
            batch = slice(done, done := done + max(1, _NUMBERS_AT_ONCE // (len(steps) * width)))
            start, last = first[batch], length[batch, None] - 1
            at = start[:, None] + steps.minimum(last)
            values = self.u[at], self.measured[at]
            yield Runs(self.owner[start], self.x[start], at, steps <= last, *values)
