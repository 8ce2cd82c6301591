"""Each agent's dynamics given its own rows and the family. Nothing here crosses agents."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import diagonal
from ...data._moments import Moments
from ._algebra import appraise, fit_heads, head_errors, misfit_limit, own_noise, precision, rotate
from ._family import Family
from ._hidden import unseen_variance
from ._noise import noise_factors
from ._whitening import Modes, modes_in, usable

_CAUTIOUS = 3  # about how far the residual's variance is above its likeliest value, in doubts
_FEW = 10  # rows beyond those that an agent's own fit needs
_NOISE_TRUST = 5.0  # rows' worth of belief, per state, that an agent's noise is uncorrelated
_NUMBERS_AT_ONCE = 2**20  # larger temporaries are mapped afresh, and cost page faults


@dataclass(frozen=True, eq=False)
class Posterior:
    """A Gaussian belief about each agent's W, in the plant's units.

    Its error is `outputs @ (Σₖ ξₖ heads[:, k] + entries ∘ Ξ) @ inputs`, for standard normal
    ξ and Ξ.

    Attributes:
        weights: (H, dx, n) the mean.
        shared: (H, dx, n) the part of the mean that lies in the family's span.
        noise: (H, dx, dx) the covariance of the noise.
        stray: (H,) the agents that the family does not explain.
        informed: (H,) the agents whose own rows say anything.
        heads, entries: (H, k, dx, n) and (H, dx, n), along the `directions` (H, n, n) of `Modes`.
        inputs, outputs: (H, n, n), and (dx, dx) or, for several families, (H, dx, dx).
    """

    weights: Tensor
    shared: Tensor
    noise: Tensor
    stray: Tensor
    informed: Tensor
    heads: Tensor
    entries: Tensor
    directions: Tensor
    inputs: Tensor
    outputs: Tensor

    def __getitem__(self, agents: Tensor | slice) -> "Posterior":
        return replace(self, **{name: getattr(self, name)[agents] for name in self._per_agent()})

    def _per_agent(self) -> list[str]:
        return [name for name in vars(self) if name != "outputs" or self.outputs.ndim == 3]

    @staticmethod
    def join(parts: list["Posterior"]) -> "Posterior":
        """One fleet from the agents of several, under one prior."""
        names = parts[0]._per_agent()
        joined = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)

    def with_columns(self, widen: Callable[[Tensor], Tensor]) -> "Posterior":
        """For a longer ψ, where `widen` puts weights on this one in their places."""
        names = "weights", "shared", "inputs"
        return replace(self, **{name: widen(getattr(self, name)) for name in names})

    def uncertainty(self, metric: Tensor) -> Tensor:
        """(H, n, n): `E[δWᵀ metric δW]` for the error δW, with `metric` (H, dx, dx)."""
        metric = self.outputs.mT @ metric @ self.outputs
        own = (diagonal(metric)[:, :, None] * self.entries.square()).sum(1)
        inner = self.heads.flatten(1, 2).mT @ (metric[:, None] @ self.heads).flatten(1, 2)
        return self.inputs.mT @ (inner + torch.diag_embed(own)) @ self.inputs

    def errors(self, normals: Tensor, right: Tensor) -> Tensor:
        """(H, D, dx, m): draws of `δW @ right`, from `normals` (D, k + dx n) and (H, n, m)."""
        agents, k, dx, n = self.heads.shape
        draws = len(normals)
        error = (normals[:, :k] @ self.heads.flatten(2)).view(agents, draws, dx, n)
        # Turned to the modes, so that the draws do not depend on how eigh chose among equal ones.
        turned = normals[:, k:].reshape(draws * dx, n) @ self.directions
        error.addcmul_(self.entries[:, None], turned.view_as(error))
        error = error.flatten(1, 2) @ (self.inputs @ right)
        outputs = self.outputs if self.outputs.ndim == 2 else self.outputs[:, None]
        return (error.view(agents, draws, dx, right.shape[-1]).mT @ outputs.mT).mT


def infer(
    family: Family, moments: Moments, modes: Modes | None = None, own: bool = False
) -> Posterior:
    """The posterior of each agent of `moments`, whose `modes` may be at hand already.

    `own` says that the family was learned from these very rows.
    """
    if family.parts:
        return by_family(family, usable(moments), partial(infer, own=own))
    if modes is None:
        modes = modes_in(family.coordinates, usable(moments))
    size = 1 + _NUMBERS_AT_ONCE // family.basis.numel()
    if len(moments) <= size:
        return _infer(family, modes, own)
    starts = range(0, len(moments), size)
    return Posterior.join([_infer(family, modes[first : first + size], own) for first in starts])


def by_family(
    mixture: Family, moments: Moments, method: Callable[[Family, Moments, Modes], Posterior]
) -> Posterior:
    """Each agent under its likeliest family, with what the others would make of it as errors."""
    parts = mixture.parts
    modes = [modes_in(part.coordinates, moments) for part in parts]
    evidence, weights = zip(*map(appraise, parts, modes), strict=True)
    shares = moments.count.new_tensor([part.agents for part in parts])
    chances = (torch.stack(evidence, 1) + shares.log()).softmax(1)
    choice, most = chances.argmax(1), max(part.basis.shape[2] for part in parts)
    posteriors, order = [], []
    for index, part in enumerate(parts):
        agents = (choice == index).nonzero()[:, 0]
        own = method(part, moments[agents], modes[index][agents])
        others = torch.stack([(other - weights[index])[agents] for other in weights], 1)
        others = part.coordinates.white(others) @ own.directions[:, None]
        heads = torch.cat([others * chances[agents, :, None, None].sqrt(), own.heads], 1)
        heads = pad(heads, (0, 0, 0, 0, 0, most - part.basis.shape[2]))
        outputs = own.outputs.expand(len(agents), -1, -1)
        posteriors.append(replace(own, heads=heads, outputs=outputs))
        order.append(agents)
    return Posterior.join(posteriors)[torch.cat(order).argsort()]


def _infer(family: Family, modes: Modes, own: bool) -> Posterior:
    coordinates = family.coordinates
    squares, freedom = diagonal(modes.scatter) / family.noise, modes.freedom[:, None]
    noise = own_noise(family, modes)
    rotated = rotate(family.basis, modes)
    residual = (family.residual + family.doubt).expand_as(noise).clone()
    theta, root, gap = fit_heads(modes, rotated, precision(modes, noise, residual))

    # With few rows to spare, most of what is known of an agent's noise is in what its head leaves.
    few = (modes.freedom < _FEW).nonzero()[:, 0]
    part = modes[few]
    for _ in range(3 if len(few) else 0):
        weight = precision(part, noise[few], residual[few])
        from_noise = (1 - residual[few, :, None] * weight) * (part.excitation > 0)
        variance = head_errors(root[few], rotated[few]).square().sum(1)
        seen = (from_noise * weight * gap[few].square()).sum(2) * noise[few] / family.noise
        free = (from_noise * (1 - weight * variance)).sum(2)
        factors = noise_factors(family.trust, squares[few] + seen, freedom[few] + free)
        # Real noise comes in bursts, so a few quiet rows do not show that an agent is quiet.
        noise[few] = family.noise * factors.clamp(min=1)
        weight = precision(part, noise[few], residual[few])
        theta[few], root[few], gap[few] = fit_heads(part, rotated[few], weight)

    misfit = (precision(modes, noise, residual) * gap.square()).sum((1, 2)) + theta.square().sum(1)
    stray = misfit > misfit_limit(modes, 3)
    if stray.any():
        part, usual = modes[stray], residual[stray]
        for _ in range(2):
            extra = _extra_variance(part, gap[stray], noise[stray], usual, coordinates.signal)
            residual[stray] = usual + extra
            weight = precision(part, noise[stray], usual + extra)
            _, root[stray], gap[stray] = fit_heads(part, rotated[stray], weight)

    free = residual
    if own:
        # The basis has taken up what these rows say of its error, and the residual is cautious.
        likely = family.residual / (1 + _CAUTIOUS * family.doubt / family.residual)
        left = (precision(modes, noise, likely.expand_as(noise)) * gap.square()).sum((1, 2))
        free = torch.where((stray | (left > misfit_limit(modes, 3)))[:, None], residual, likely)
    kept = free[..., None] * precision(modes, noise, free)  # weight on the agent's own fit
    rest = noise[..., None] / (noise[..., None] + residual[..., None] * modes.excitation)
    heads = head_errors(root, rotated) * rest[:, None]
    entries = residual[..., None] * rest
    if own and family.coordinates.scales is None:
        entries = torch.maximum(entries, unseen_variance(family, modes, noise))
    inputs = modes.directions.mT @ coordinates.features
    shared, outputs = modes.coefficients - gap, coordinates.outputs
    trust = _NOISE_TRUST * noise.shape[1]
    covariance = modes.scatter + torch.diag_embed(trust * noise)
    covariance = covariance / (modes.freedom + trust)[:, None, None]
    return Posterior(
        weights=outputs @ (shared + kept * gap) @ inputs,
        shared=outputs @ shared @ inputs,
        noise=outputs @ covariance @ outputs.T,
        stray=stray,
        informed=modes.informed,
        heads=heads,
        entries=entries.sqrt(),
        directions=modes.directions,
        inputs=inputs,
        outputs=outputs,
    )


def _extra_variance(
    modes: Modes, gap: Tensor, noise: Tensor, residual: Tensor, signal: Tensor
) -> Tensor:
    """(H, dx): the likeliest share of `signal` to add to a stray agent's residual variance."""
    excited = modes.excitation > 0
    best = gap.new_full((len(gap),), torch.inf)
    extra = torch.zeros_like(residual)
    for share in torch.logspace(-10, 0, 21, dtype=gap.dtype, device="cpu").tolist():
        weight = precision(modes, noise, residual + share * signal)
        surprise = torch.where(excited, weight * gap.square() - weight.log(), 0).sum((1, 2))
        extra = torch.where((surprise < best)[:, None], share * signal, extra)
        best = torch.minimum(best, surprise)
    return extra
