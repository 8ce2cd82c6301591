"""Agents' posterior mean under a fleet's prior, averaged over its families."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..data._moments import Moments
from .bayes._algebra import appraise
from .bayes._family import Family
from .bayes._posterior import infer
from .bayes._whitening import modes_in

_WORTHS = (1, 1 / 2, 1 / 4)  # of a row, over which a choice among families is averaged


def scaled(moments: Moments, worth: Tensor | float) -> Moments:
    """As if each agent had `worth` (H,) times its rows."""
    worth = worth * torch.ones_like(moments.count)
    return replace(moments, gram=moments.gram * worth[:, None, None], count=moments.count * worth)


def posterior_mean(family: Family, moments: Moments, apart: Tensor | bool) -> tuple[Tensor, Tensor]:
    """The weights (H, dx, n), and their part in the span of Φ.

    Few rows often favour the wrong family, and rows at rest the quietest one. Noise comes in
    spells, so its level is evidence only for agents (H,) whose rows lie `apart` in time.
    """
    if not family.parts:
        posterior = infer(family, moments)
        return posterior.weights, posterior.shared
    total, shares = [], moments.count.new_tensor([part.agents for part in family.parts])
    alike = _equally_noisy(family.parts, shares / shares.sum())
    for worth in _WORTHS:
        sums = scaled(moments, worth)
        modes = [modes_in(part.coordinates, sums) for part in family.parts]
        with_noise, without = (
            torch.stack([each[0] for each in map(appraise, parts, modes)])
            for parts in (family.parts, alike)
        )
        evidence = torch.where(torch.as_tensor(apart, device=shares.device), with_noise, without)
        chances = (evidence + shares.log()[:, None]).softmax(0)
        found = [infer(part, sums, own) for part, own in zip(family.parts, modes, strict=True)]
        each = torch.stack([torch.stack([one.weights, one.shared]) for one in found])
        total.append((chances[:, None, :, None, None] * each).sum(0))
    weights, shared = torch.stack(total).mean(0)
    return weights, shared


def _equally_noisy(parts: Sequence[Family], shares: Tensor) -> list[Family]:
    """All with the fleet's typical noise."""
    units = [part.coordinates.outputs.diagonal().square() for part in parts]
    noises = torch.stack([part.noise * unit for part, unit in zip(parts, units, strict=True)])
    typical, trust = (shares @ noises.log()).exp(), parts[int(shares.argmax())].trust
    return [replace(p, noise=typical / u, trust=trust) for p, u in zip(parts, units, strict=True)]
