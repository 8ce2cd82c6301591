"""A nominal model, as rows that are added to an agent's own: as many as its data bear out."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._base._linalg import diagonal, eye_like
from ..._base._random import normal
from ...data._moments import Moments
from ...data._psi import map_name, unchecked_psi
from ...model.bayes._whitening import usable
from .._parts import Setup

_POWERS = (-10.0, 1.5, 47)  # of ten: the weights tried, in nominal rows for each real one
_SLIGHT = -1.5  # lower powers are less likely at first
_USUAL = 30  # a state's mean square over that of its noise, as a first guess
_QUIETEST = 0.1  # a state's share of noise, relative to the largest
_REFUTED = 3.0  # the logarithm of the odds at which one state's row stops following the others


class Nominal:
    """Each entry of W is off by a common share of (its row's noise) / (its column's size).

    So nothing depends on units. The share is not known, and each agent's rows are asked for it.
    Features other than x and u are expected to have no weight, but a constant may have any.

    Args:
        both: (H, dx, dx + du) the nominal `[A B]`.
    """

    def __init__(self, both: Tensor, setup: Setup) -> None:
        _, du, dx = setup.K0.shape
        self.place, self.constant = columns_of(setup.features, dx, setup.state_size - dx, du, both)
        if not self.place.any(1).all():
            raise ValueError(
                "features: expected a map that holds x and u themselves, for prior=(A, B) to speak "
                f"of, found {map_name(setup.features)}, which does not"
            )
        self.both, self.prices = both, torch.cat([diagonal(setup.Q), diagonal(setup.R)], 1)

    def add_to(self, moments: Moments, agents: Tensor, columns: Tensor | None) -> Moments:
        """`moments` of the (h,) `agents`, on these `columns` of ψ, with the nominal rows."""
        used, moments = slice(None) if columns is None else columns, usable(moments)
        place, constant = self.place[:, used], self.constant[used]
        weights, (dx, n) = self.both[agents] @ place, moments.yz.shape[1:]
        gram, count = _errors(moments, weights, constant)
        seen, noise = (diagonal(gram).clamp(min=0) / count.clamp(min=1)[:, None]).split([n, dx], 1)
        states = (seen @ place.T)[:, :dx] + noise
        guesses = [*(sizes @ place for sizes in self._sizes(noise, agents)), seen]
        guesses = [torch.where(sizes > 0, sizes, seen) * ~constant for sizes in guesses]
        beliefs = [_weigh(gram, count, sizes, states) for sizes in guesses]
        evidence, *rest = map(torch.stack, zip(*beliefs, strict=True))
        sizes, shift = (part[evidence.argmax(0), torch.arange(len(count))] for part in rest)
        rows = torch.cat([eye_like(weights).expand(len(weights), n, n), weights + shift], 1)
        gram = moments.gram + (rows * sizes[:, None]) @ rows.mT
        return replace(moments, gram=gram, count=moments.count + sizes.count_nonzero(1))

    def doubted(self, moments: Moments, columns: Tensor | None) -> Tensor:
        """(H,) whose own rows outweigh the nominal ones, on some column of x or u."""
        everyone = torch.arange(len(moments), device=moments.count.device)
        real, both = (diagonal(m.zz) for m in (moments, self.add_to(moments, everyone, columns)))
        place = self.place if columns is None else self.place[:, columns]
        return ((both < 2 * real) & place.any(0)).any(1)

    def _sizes(self, noise: Tensor, agents: Tensor) -> list[Tensor]:
        """(h, dx + du) each: mean squares of x and u that cost alike, and that move x alike."""
        prices, dx = self.prices[agents], noise.shape[1]
        pushes = (self.both[agents, :, dx:].square() / noise[..., None]).sum(1)
        by_cost = (prices[:, :dx] * noise).mean(1, keepdim=True) / prices
        # Either may make an input look so weak that no error in B could matter.
        inputs = torch.minimum(by_cost[:, dx:], 1 / pushes)
        both = (torch.cat([states, inputs], 1) for states in (by_cost[:, :dx], noise))
        return [_USUAL * sizes.nan_to_num(0.0, 0.0, 0.0) for sizes in both]


class Belief(NamedTuple):
    """The log `evidence` (h,) for rows whose squares sum to `sizes` (h, n), of W + `shift`."""

    evidence: Tensor
    sizes: Tensor
    shift: Tensor


def _errors(moments: Moments, weights: Tensor, constant: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of ψ and of the errors of `weights`, centred if ψ has a constant."""
    n, count = weights.shape[2], moments.count
    change = eye_like(moments.gram).repeat(len(weights), 1, 1)
    change[:, n:, :n] = -weights
    gram = change @ moments.gram @ change.mT
    for column in constant.nonzero()[:1, 0].tolist():
        sums = gram[:, column]
        means = sums / sums[:, column, None].clamp(min=1e-300)
        gram, count = gram - sums[:, :, None] * means[:, None], (count - 1).clamp(min=0)
    diagonal(gram)[:, n:].clamp_(min=1e-12 * diagonal(moments.yy))  # above round-off
    return gram, count


def _weigh(gram: Tensor, count: Tensor, sizes: Tensor, states: Tensor) -> Belief:
    """The median of how many rows of mean square `sizes` (h, n) the nominal model is worth.

    The noise is integrated out, which gives the evidence for each weight in closed form.
    """
    n = sizes.shape[1]
    scale = torch.where(sizes > 0, sizes.rsqrt(), 0)[:, None]
    values, vectors = torch.linalg.eigh(gram[:, :n, :n] * scale * scale.mT)
    values, cross = values.clamp(min=0)[:, None], (gram[:, n:, :n] * scale) @ vectors
    powers = torch.linspace(*_POWERS, dtype=gram.dtype, device=gram.device)
    tried = count.clamp(min=1)[:, None, None] * 10 ** powers[:, None]
    squares = diagonal(gram)[:, None, n:]
    left = torch.maximum(squares - (1 / (values + tried)) @ cross.square().mT, 1e-12 * squares)
    left = left / states.clamp(min=1e-300)[:, None]

    def log_evidence(left: Tensor) -> Tensor:
        fit = count[:, None, None] * left.clamp(min=1e-300).log()
        return -(fit + (values / tried).log1p().sum(2, keepdim=True)) / 2

    # A state without noise would refute any model, however near.
    evidence = log_evidence(left + _QUIETEST * left.amax(2, keepdim=True)).sum(2)
    evidence = evidence + (powers - _SLIGHT).clamp(max=0)
    weight = tried.gather(1, (evidence.softmax(1).cumsum(1) < 0.5).sum(1)[:, None, None])

    # Rows weigh the same for all states. For one that deserves less, they move towards its fit.
    own = log_evidence(left).masked_fill(tried > weight, -torch.inf)
    own = (tried * (own >= own.amax(1, keepdim=True) - _REFUTED)).amax(1)[..., None]
    shift = (1 - own / weight) * (cross / (values + own)) @ vectors.mT * scale
    return Belief(evidence.logsumexp(1), weight[:, 0] * sizes * (count > 0)[:, None], shift)


def columns_of(
    features: nn.Module | None, dx: int, past: int, du: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """(dx + du, n) ones where ψ holds an entry of x or u, and (n,) flags where it is constant."""
    points = normal(0, "nominal columns", 1, 4, dx + past + du).to(like)
    z = points if features is None else unchecked_psi(features, points[..., :dx], points[..., dx:])
    wanted = torch.cat([points[0, :, :dx], points[0, :, -du:]], 1)
    same = (wanted[:, :, None] == z[0, :, None]).all(0)
    return (same & (same.cumsum(1) == 1)).to(like), (z[0] == z[0, :1]).all(0) & (z[0, 0] != 0)
