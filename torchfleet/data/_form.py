"""From rows as they were logged to the rows of a model with delays or feedthrough."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base._checks import whole_number
from .._base._limits import MAX_DIM, check_numbers
from ._transitions import Transitions
from ._window import Window


def follows(data: Transitions) -> Tensor:
    """(H, T) whether each row counts, and begins where the row before it ended."""
    joined = torch.zeros_like(data.mask)
    joined[:, 1:] = (data.x[:, 1:] == data.x_next[:, :-1]).all(2) & data.mask[:, :-1]
    return joined & data.mask


def history(data: Transitions) -> Tensor:
    """(H, T) how many rows lead up to each without a break; -1 for one that does not count."""
    steps = torch.arange(data.mask.shape[1], device=data.mask.device)
    begun = torch.where(follows(data), 0, steps).cummax(1).values
    return torch.where(data.mask, steps - begun, -1)


class Form(NamedTuple):
    """The ARX regressor: x(t + 1) follows from x(t) to x(t - delays), and the inputs of those rows.

    With `feedthrough` it also follows from u(t + 1). That is then the model's input, and u(t) is
    part of its state.
    """

    delays: int = 0
    feedthrough: bool = False

    @property
    def window(self) -> Window:
        return Window(self.delays, self.delays + self.feedthrough)

    def checked(self, dx: int, du: int) -> "Form":
        room = (MAX_DIM - dx - self.feedthrough * du) // (dx + du)
        name = f"delays (a state has at most {MAX_DIM} entries)"
        return self._replace(delays=whole_number(name, self.delays, 0, room))

    def measured(self, state_dim: int, du: int) -> int:
        """dx, for a window of `state_dim` entries."""
        return (state_dim - self.window.inputs * du) // (1 + self.delays)

    def order(self, dx: int, du: int, n: int) -> Tensor | None:
        """Of n features that begin with `[window; u; 1]`: the newest first, the nonlinear last."""
        if not any(self):
            return None
        columns, lags, size = torch.arange(n), (1 + self.delays) * dx, self.window.size(dx, du)
        x, past_x, past_u, u, rest = columns.tensor_split([dx, lags, size, size + du + 1])
        return torch.cat([x, u, past_u, past_x, rest])

    def states(self, x: Tensor, u: Tensor) -> Tensor:
        """(H, T - delays, size): the window at each row of x (H, T, dx) that has a whole one."""
        rows = max(0, x.shape[1] - self.delays)
        lags = [self.delays - lag for lag in range(self.delays + 1)]
        inputs = lags if self.feedthrough else lags[1:]
        parts = [x[:, at : at + rows] for at in lags] + [u[:, at : at + rows] for at in inputs]
        return torch.cat(parts, 2)

    def rows(self, data: Transitions) -> Transitions:
        """`data` from row `delays` on, with windows for states. None reaches over a break."""
        if not any(self):
            return data
        dx, du = data.state_dim, data.input_dim
        check_numbers("delays", *data.mask.shape, self.window.size(dx, du))
        mask, u = history(data) >= self.delays, data.u
        if self.feedthrough:
            mask &= pad(follows(data), (0, 1))[:, 1:]
            u = pad(u, (0, 0, 0, 1))[:, 1:]
        mask, u, x_next = (part[:, self.delays :] for part in (mask, u, data.x_next))
        x = self.states(data.x, data.u)
        x_next = torch.cat([x_next, self.window.past(x, u, dx)], 2)
        x, u, x_next = (torch.where(mask[..., None], part, 0) for part in (x, u, x_next))
        return data._like(x, u, x_next, mask)
