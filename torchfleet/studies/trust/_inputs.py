"""Inputs that cannot show what a plant does. Only steered ones count: no one can excite others."""

import torch
from torch import Tensor

from ...data._form import history
from ...data._transitions import Transitions
from ._table import Table

EXACTLY, PURE, TIED = 1e-6, 1e-3, 0.1  # shares of an input's variance: none, hardly any, little
_LONGEST = 2**13  # rows searched for a sine


def beside_a_sine(log: Transitions) -> Tensor:
    """(du,) the share of each input's variance that the best single sine leaves.

    It is 1 for a constant, and for less than a whole period, which any smooth input resembles.
    """
    depth = history(log)[0]
    end = int(depth.argmax()) + 1
    u = log.u[0, end - int(depth.max()) - 1 : end, log.disturbances :]
    u = u[:: 1 + len(u) // _LONGEST].T  # a sine that is sampled more slowly is still one
    u, rows = u - u.mean(1, keepdim=True), u.shape[1]
    total, steps = u.square().sum(1), torch.arange(rows).to(u)
    power = torch.fft.rfft(u, 2 * rows).abs().square()
    cycles, least = power.argmax(1).to(u) / 2, torch.ones_like(total)
    if rows < 8 or not (power.amax(1) > 0.1 * rows * total).any():
        return least
    for width in 0.5 * 0.25 ** torch.arange(5):
        tried = cycles[:, None] + width * torch.linspace(-1, 1, 9).to(u)
        angle = tried[..., None] * steps * (2 * torch.pi / rows)
        waves = torch.stack([angle.cos(), angle.sin()], -2)
        waves -= waves.mean(-1, keepdim=True)
        cross = waves @ u[:, None, :, None]
        explained = (cross.mT @ torch.linalg.pinv(waves @ waves.mT, rtol=1e-12) @ cross)[..., 0, 0]
        least, best = (1 - explained / total[:, None]).nan_to_num(1).min(1)
        cycles = tried.gather(1, best[:, None])[:, 0]
    return torch.where(cycles >= 1, least, 1)


def own_share(table: Table, beside: Tensor) -> Tensor:
    """(du,) the share of each input's variance that other inputs and `beside` do not explain."""
    left = table.nothing.adding(torch.cat([beside, table.d])).left[table.steered][:, table.steered]
    values, vectors = torch.linalg.eigh(left)
    return 1 / (vectors.square() / values.clamp(min=1e-14)).sum(1)


def jumps_along(table: Table) -> bool:
    """Whether the inputs jump from row to row, and a measurement jumps with them."""
    whole, size = table.nothing.left, table.size
    sums = whole * size * size[:, None]
    u = table.steered
    new, old = torch.cat([table.next_steered, table.next_x]), torch.cat([u, table.x])
    steps = sums[new][:, new] + sums[old][:, old] - sums[new][:, old] - sums[old][:, new]
    du, variances = len(u), steps.diagonal()
    linked = steps[:du, du:].square() > 0.9 * variances[:du, None] * variances[du:]
    return bool((linked.any(1) & (variances[:du] > 2 * size[u] ** 2)).any())
