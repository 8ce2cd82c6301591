"""Try each new gain on systems drawn from its agent's posterior."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import eye_like
from ..._base._random import normal
from ...model.bayes._posterior import Posterior
from ...solve._lyapunov import is_stable, lyapunov
from .._parts import Design

_IMPLAUSIBLE = 0.02  # the weight of a draw that K0 does not stabilise
_NUMBERS_AT_ONCE = 2**17


def likely_stable(
    design: Design, posterior: Posterior, candidates: Tensor, half: Tensor, confidence: float
) -> Tensor:
    """(h,) those of the `candidates` (h,) whose gain stabilises a share `confidence` of draws.

    Each row of the normals `half` makes two draws, one on either side of the estimate.
    """
    admitted, stable = candidates.clone(), partial(_stable, design, posterior)
    # Most gains soon survive a few draws of four times the error, and need no closer look.
    agents = admitted.nonzero()[:, 0]
    agents = agents[~stable(agents, design.K, 4 * half[:4]).all(1)]
    passed = stable(agents, design.K, half)
    agents, passed = agents[~passed.all(1)], passed[~passed.all(1)]
    plausible = stable(agents, design.K0, half) | ~design.anchored[agents, None]
    weight = plausible.double() + _IMPLAUSIBLE
    admitted[agents] = (weight * passed).sum(1) >= (confidence - 1e-9) * weight.sum(1)
    return admitted


def loop_gain(design: Design, posterior: Posterior) -> Tensor:
    """(h,) the cost that the model's error is expected to add under its law, over the noise's.

    Below 1, the loop would be stable in the mean square if that error were drawn anew at each step.
    """
    dx, noise = posterior.noise.shape[1], design.noise(posterior.noise)
    closed = (design.A + design.B @ design.K) * design.ok[:, None, None]
    z = design.slopes @ torch.cat([eye_like(closed).expand_as(closed), design.K], 1)
    error = posterior.uncertainty(design.P[:, :dx, :dx]) * (z @ lyapunov(closed.mT, noise) @ z.mT)
    return error.sum((1, 2)) / (design.P * noise).sum((1, 2))


def likely_unstable(design: Design, posterior: Posterior, candidates: Tensor, seed: int) -> Tensor:
    """(h,) those of the `candidates` (h,) whose K0 stabilises none of forty draws."""
    agents, half = candidates.nonzero()[:, 0], normals(design, posterior, 20, seed)
    stable = _stable(design, posterior, agents, design.K0, half)
    return candidates.index_put((agents,), ~stable.any(1))


def normals(design: Design, posterior: Posterior, count: int, seed: int) -> Tensor:
    _, k, dx, n = posterior.heads.shape
    return normal(seed, "gate", count, k + dx * n, position=design.step).to(design.K)


def _stable(
    design: Design, posterior: Posterior, agents: Tensor, K: Tensor, half: Tensor
) -> Tensor:
    """(h, draws): whether each agent's gain in K stabilises each of its draws."""
    results = [design.ok.new_zeros(0, 2 * len(half))]
    past = design.A.shape[1] - posterior.weights.shape[1]
    # A window has modes so slow that no record this short can tell if they grow, or be hurt by it.
    slack = 1 + bool(past) / max(1, design.step)
    for part in agents.split(1 + _NUMBERS_AT_ONCE // half.numel())[: len(agents)]:
        A, B = design.A[part], design.B[part]
        right = design.slopes[part] @ torch.cat([eye_like(A).expand_as(A), K[part]], 1)
        errors, closed = posterior[part].errors(half, right), (A + B @ K[part])[:, None]
        errors = pad(errors, (0, 0, 0, past)) if past else errors
        results.append(is_stable(torch.cat([closed + errors, closed - errors], 1) / slack))
    return torch.cat(results)
