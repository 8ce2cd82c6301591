"""Find out what an input does, where a plan would hold it at a limit on a guess."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import pinv_psd
from ..._base._random import NoiseStream
from .._parts import Design, Setup

_CLEAR = 9  # times its variance, which the square of an input's effect must pass
_BUDGET, _ROWS = 12, 60  # the most probes of an input, and the rows within which they come
_HOLD = 3  # steps, so that a plant that lags shows which way it is pushed


def unknown_inputs(setup: Setup, design: Design, noise: Tensor, doubt: Tensor) -> Tensor:
    """(h, du) the limited inputs whose effect, after any delay, is within its own error."""
    _, du, dx = setup.K0.shape
    if setup.first_law != "none" or setup.limits is None:
        return torch.zeros_like(design.offset, dtype=torch.bool)
    span = (setup.limits[1] - setup.limits[0])[design.agents].nan_to_num(0.0, 0.0, 0.0)
    steps = span.diag_embed()
    held = steps.new_zeros(len(span), du, setup.state_size)
    for _ in range((design.estimate.window or setup.window).inputs):
        held = pad(setup.layout.past(held, steps), (dx, 0))
    held = torch.cat([held[..., design.entries], steps], 2)
    effect, z = held @ torch.cat([design.A, design.B], 2)[:, :dx].mT, held @ design.slopes.mT
    size = torch.linalg.vecdot(effect @ pinv_psd(noise.nan_to_num(0.0, 0.0, 0.0)), effect)
    error = torch.linalg.vecdot(z @ doubt, z)
    return size < _CLEAR * error


class Probes:
    """An input that rests at a limit teaches nothing, so a wrong first guess would last."""

    def __init__(self, setup: Setup) -> None:
        agents, du, _ = setup.K0.shape
        self._signs = NoiseStream(setup.seed, "probes", agents, du, setup.first_agent)

    @staticmethod
    def allowed(spent: Tensor, rows: Tensor) -> Tensor:
        """(H, du), after `spent` probes and `rows` (H, 1). A vague refit must not upset a plant."""
        return (spent < _BUDGET) & (rows < _ROWS)

    def apply(
        self, u: Tensor, wanted: Tensor, low: Tensor, high: Tensor, step: int
    ) -> tuple[Tensor, Tensor]:
        """`u` (H, du) with a random limit for each `wanted` input that is at one, and its flags."""
        near = 1e-3 * (high - low)
        probed = wanted & ((u <= low + near) | (u >= high - near))
        up = self._signs.take(step // _HOLD, 1)[:, 0].to(u) > 0
        return torch.where(probed, high.where(up, low), u), probed
