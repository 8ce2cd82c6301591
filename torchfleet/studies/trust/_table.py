"""One log's sums over the model's features, and over all that a right model would not need."""

import copy
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._base._linalg import unit_diagonal
from ..._base._random import normal
from ...data._form import history
from ...data._psi import psi
from ...data._transitions import Transitions
from ...data._window import Window

CHANCE = 0.002  # that a right model fails one test
SPARE = 10  # rows beyond the model's weights, without which it cannot be checked
EXACT = 1e-10  # of a column's variance: what is left below this is round-off
_WORK, _FEWEST_ROWS = 5e7, 2000  # multiplications for one log, unless that means fewer rows
_REACHES = (4, 16)  # rows in the means of the inputs before and after a row
_MOST_CURVED = 16  # columns, beyond which their powers are not tried


def longest_window(dx: int, du: int, delays: int, rows: int) -> Window:
    """The past that is searched, in logs of about so many `rows`."""
    measurements = max(1, min(4, 32 // dx, rows // 20))
    inputs = max(measurements, min(40, 64 // du, rows // 8))
    averages = max(1, min(6, 64 // (dx + du), (rows // 16).bit_length() - 1))
    return Window(delays + measurements, max(inputs, delays + measurements), averages)


@cache
def price(freedom: int, chance: float) -> float:
    """The χ² that is passed with this `chance`."""
    from scipy.special import chdtri

    return float(chdtri(max(1, freedom), chance))


@dataclass(frozen=True)
class Regression:
    """`left` holds the correlations of all columns, less what the `used` ones explain."""

    left: Tensor
    used: Tensor
    spare: float

    def adding(self, columns: Tensor) -> "Regression":
        root = inverse_root(self.left[columns][:, columns])
        explained = self.left[:, columns] @ root
        left = torch.addmm(self.left, explained, explained.T, alpha=-1)
        return Regression(left, torch.cat([self.used, columns]), self.spare - root.shape[1])

    def noise(self, targets: Tensor) -> Tensor:
        return self.left[targets][:, targets] + EXACT * torch.eye(len(targets)).to(self.left)

    def each(self, columns: Tensor, targets: Tensor) -> Tensor:
        """The χ² by which each of `columns`, alone, would improve the fit of `targets`."""
        cross, size = self.left[columns][:, targets], self.left.diagonal()[columns]
        share = (cross @ inverse_root(self.noise(targets), 0)).square().sum(1) / size
        share = torch.where(size > 10 * EXACT, share, 0).clamp(0, 1 - 1e-12)
        return -max(0, self.spare - 1 - len(targets) / 2) * (-share).log1p()

    def gain(self, columns: Tensor, targets: Tensor) -> tuple[float, int]:
        """The χ² by which `columns` together would, and its degrees of freedom."""
        root = inverse_root(self.left[columns][:, columns])
        cross = root.T @ self.left[columns][:, targets] @ inverse_root(self.noise(targets), 0)
        shares = torch.linalg.svdvals(cross).square().clamp(max=1 - 1e-12)
        spare = self.spare - (root.shape[1] + len(targets) + 1) / 2
        enough = self.spare - root.shape[1] > len(targets) + 2
        return -spare * float((-shares).log1p().sum()) * enough, root.shape[1] * len(targets)

    def shows(self, columns: Tensor, targets: Tensor, chance: float) -> bool:
        evidence, freedom = self.gain(columns, targets)
        return evidence > price(freedom, chance)


def inverse_root(matrix: Tensor, floor: float = 10 * EXACT) -> Tensor:
    """F with `F Fᵀ = matrix⁺`, and a column for each direction above `floor`."""
    values, vectors = torch.linalg.eigh(matrix)
    kept = values > floor
    return vectors[:, kept] * values[kept].rsqrt()


class Table:
    """Correlations among named groups of columns. Each name holds the columns' places.

    Attributes:
        features: ψ of the state and the input.
        window: the state of `longest`, which begins with the measurement `x`.
        u, next_u, next_x: the row's input; the next row's input and measurement.
        d, steered, next_d, next_steered: the two parts of `u` and of `next_u`.
        before, after: means of the inputs on either side of the row.
        powers: squares and cubes of `[x; u]`.
        held: whether the steered inputs mostly stay as they are from row to row.
        size: every column's standard deviation.
    """

    def __init__(
        self, log: Transitions, dx: int, features: nn.Module | None, longest: Window
    ) -> None:
        du, counted = log.input_dim, log.mask[0].nonzero()[:, 0]
        self.dims, self.longest, nd = (dx, du), longest, log.disturbances
        # Lags reach across gaps: whatever came earlier is a fair test of a right model.
        both = torch.cat([log.x[0, :, :dx], log.u[0]], 1)
        both = both if len(counted) == len(both) else both[counted]
        both -= both.mean(0)
        at = _rows(history(log)[0, counted], longest, longest.size(dx, du) + 3 * (dx + du))
        x, u, rows = both[:, :dx].contiguous(), both[:, dx:].contiguous(), counted[at]

        def lags(values: Tensor, first: int, last: int) -> Tensor:
            back = at[:, None] - torch.arange(first, last + 1)
            taken = values.index_select(0, back.clamp_(0, len(values) - 1).flatten())
            return taken.view(len(at), -1)

        self.held = bool((u[1:, nd:] == u[:-1, nd:]).double().mean() > 0.4)
        sums = torch.cat([u[:1] * 0, u.cumsum(0)])

        def mean(first: int, last: int) -> Tensor:
            low, high = (at + first).clamp(0, len(u) - 1), (at + last).clamp(0, len(u) - 1) + 1
            return (sums[high] - sums[low]) / (high - low)[:, None]

        past = [lags(x, 0, longest.measurements), lags(u, 1, longest.inputs)]
        curved = both[at] if dx + du <= _MOST_CURVED else both[at, :0]
        curved = curved / curved.abs().amax(0).clamp(min=1e-300)
        groups = [
            psi(features, log.x[:, rows], log.u[:, rows])[0],
            torch.cat([*past, *(each[at] for each in _averages(both, longest.averages))], 1),
            u[at],
            lags(u, -1, -1),
            torch.cat([mean(-1 - reach, -2) for reach in _REACHES], 1),
            torch.cat([mean(2, 1 + reach) for reach in _REACHES], 1),
            torch.cat([curved**2, curved**3], 1),
            log.x_next[0, rows, :dx],
        ]
        table = torch.cat(groups, 1)
        table -= table[0].clone()  # so that a constant becomes exactly zero
        table -= table.mean(0)
        gram = table.T @ table / len(at)
        correlations, self.size = unit_diagonal(gram)
        places = torch.arange(len(gram)).split([group.shape[1] for group in groups])
        self.features, self.window, self.u, self.next_u = places[:4]
        self.before, self.after, self.powers, self.next_x = places[4:]
        self.d, self.steered = self.u[:nd], self.u[nd:]
        self.next_d, self.next_steered = self.next_u[:nd], self.next_u[nd:]
        self.x, self.rows = self.window[:dx], len(at)
        self.nothing = Regression(correlations, self.x[:0], len(at) - 1)
        self.model = self.nothing.adding(self.features)
        self.plain = self.nothing.adding(torch.cat([self.x, self.u]))

    def without_delays(self) -> "Table":
        """The same, for a model of `[x; u]` alone."""
        table = copy.copy(self)
        table.features, table.model = self.plain.used, self.plain
        return table

    def within(self, window: Window) -> Tensor:
        return self.window[window.within(self.longest, *self.dims)]

    @property
    def past_u(self) -> Tensor:
        """(lags, du), from the row before."""
        return self.within(Window(0, self.longest.inputs))[self.dims[0] :].view(-1, self.dims[1])

    @property
    def earlier_u(self) -> Tensor:
        """`past_u`, and then the averages of the inputs."""
        dx, du = self.dims
        averages = self.window[-self.longest.averages * (dx + du) :].view(-1, dx + du)
        return torch.cat([self.past_u, averages[:, dx:]])

    def solve(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Least squares for `next_x`, between columns of unit size; and `inverse_root` of them."""
        whole = self.nothing.left
        root = inverse_root(whole[columns][:, columns])
        return whole[self.next_x][:, columns] @ root @ root.T, root


def _rows(depth: Tensor, longest: Window, width: int) -> Tensor:
    """Those with a whole window behind them, as far as they are plenty; of very many, a sample."""
    needed = min(longest.inputs, int(depth.kthvalue(1 + len(depth) // 8).values))
    at = (depth >= needed).nonzero()[:, 0]
    at = at[:-1] if len(at) > 1 else at
    most = max(_FEWEST_ROWS, int(_WORK / width**2), 10 * width)
    if len(at) > most:  # at random, since a stride could fall in step with the input
        at = at[normal(0, "rows to check", len(at)).topk(most).indices.sort().values]
    return at


def _averages(values: Tensor, count: int) -> list[Tensor]:
    """The averages of `Window`, at every row."""
    averages, last = [], values - values[0]
    for k in range(1, count + 1):
        last, kept, reach = pad(0.5**k * last[:-1], (0, 0, 1, 0)), 1 - 0.5**k, 1
        while kept > 1e-9 and reach < len(last):  # each pass doubles the rows that are summed
            last[reach:].add_(last[:-reach].clone(), alpha=kept)
            kept, reach = kept**2, 2 * reach
        averages.append(last)
    return averages
