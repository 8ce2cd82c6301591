"""Train a feature map that has parameters, along with Φ."""

import copy
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from .._base._group import Group, fleet_sum, fleet_sums, is_first
from .._base._linalg import diagonal
from .._base._progress import progress
from .._base._random import generator
from ..data._moments import Moments
from ..data._psi import psi
from ..data._transitions import Transitions
from ._run_errors import RunErrors
from ._runs import Rows
from .bayes._learn import learn

_ROUNDS, _STEPS, _ROWS, _RATE = 25, 40, 1024, 0.01
_RUN_ROUNDS, _RUN_STEPS, _PATIENCE, _GAIN = 20, 10, 3, 0.002


def train_map(
    features: nn.Module,
    parts: Sequence[Transitions],
    dx: int,
    rank: int | None,
    order: Tensor | None,
    seed: int,
    group: Group,
) -> None:
    """Alternate the learner, for Φ and the heads, with Adam steps on the map's parameters.

    Adam lowers the one-step error in units of each agent's noise, on random batches of rows. Every
    fifth row is held out, and the map that predicts those best is kept. Only the first `dx`
    states are predicted, and `order` is for `learn`.
    """
    parameters = [p for p in features.parameters() if p.requires_grad]
    with torch.no_grad():
        for parameter in features.parameters():
            parameter.copy_(fleet_sum(group, parameter * is_first(group)))
    train, held_out = zip(*map(_split, parts), strict=True)
    table = Rows.of(train, dx)
    owner, x, u, x_next = table.owner, *(t.detach() for t in (table.x, table.u, table.measured))
    source, family = generator(seed, "batches"), None
    adam = torch.optim.Adam(parameters, _RATE)
    best, kept = math.inf, copy.deepcopy(features.state_dict())
    for done in range(_ROUNDS + 1):
        family, posterior = learn(_moments(train, features, dx), rank, family, group, order=order)
        whitener = torch.linalg.inv(torch.linalg.cholesky(posterior.noise))
        surprise = fleet_sum(
            group, _surprise(_moments(held_out, features, dx), posterior.weights, whitener)
        )
        if surprise <= best:
            best, kept = float(surprise), copy.deepcopy(features.state_dict())
        adam.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - done / _ROUNDS))
        for _ in range(_STEPS if done < _ROUNDS else 0):
            rows = torch.from_numpy(source.integers(max(1, len(x)), size=min(_ROWS, len(x))))
            rows = rows.to(x.device)
            with torch.enable_grad():
                z = psi(features, x[None, rows], u[None, rows])[0]
                errors = posterior.weights[owner[rows]] @ z[..., None] - x_next[rows, :, None]
                loss = (whitener[owner[rows]] @ errors).square().sum() / _ROWS
                gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            for parameter, gradient in zip(parameters, fleet_sums(group, *gradients), strict=True):
                parameter.grad = gradient
            adam.step()
    adam.zero_grad()
    features.load_state_dict(kept)


def train_on_runs(
    errors: RunErrors,
    w: Tensor,
    mean: Tensor,
    unit: Tensor,
    variances: Tensor,
    weight: Tensor,
    penalty: Tensor,
    group: Group,
) -> Tensor:
    """L-BFGS on the map, and on a shift (p,) of all agents' weights `w`, which it returns.

    Every fifth block of rows is held out, and the map that predicts those best is kept.

    Args:
        mean, penalty: (p,) how far the weights' mean has moved, and the ridge on that.
        unit: (p, p) shifts along which the cost has about unit curvature.
        variances, weight: (H, dx) of each agent's errors.
    """
    features, moved = errors.features, torch.zeros_like(mean, requires_grad=True)
    assert features is not None
    parameters = [moved, *(p for p in features.parameters() if p.requires_grad)]
    block = max(1, min(errors.horizon, len(errors.rows.x) // 10))

    def costs(held_out: bool) -> Iterator[Tensor]:
        yield penalty @ (mean + moved @ unit).square() * (is_first(group) and not held_out)
        for runs, _, misses in errors.each(w + moved @ unit):
            counts = (runs.at // block % 5 == 2) == held_out
            squares = errors.tamed(runs, misses * counts[..., None], variances)[0]
            yield (squares * weight[runs.owner]).sum()

    def closure() -> Tensor:
        sums = [mean.new_zeros(()), *map(torch.zeros_like, parameters)]
        for cost in costs(held_out=False):  # batch by batch, to bound the memory
            slopes = torch.autograd.grad(
                cost, parameters, retain_graph=True, materialize_grads=True
            )
            for total, part in zip(sums, (cost.detach(), *slopes), strict=True):
                total += part.nan_to_num(0.0, 0.0, 0.0)
        value, *gradients = fleet_sums(group, *sums)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        return value

    optimizer = torch.optim.LBFGS(parameters, max_iter=_RUN_STEPS, line_search_fn="strong_wolfe")
    best, since, kept = math.inf, 0, [p.detach().clone() for p in parameters]
    for _ in progress(range(_RUN_ROUNDS), is_first(group), desc="Feature map", leave=False):
        missed = float(fleet_sum(group, torch.stack(list(costs(held_out=True))).sum()))
        if missed < (1 - _GAIN) * best:
            best, since, kept = missed, 0, [p.detach().clone() for p in parameters]
        elif (since := since + 1) == _PATIENCE:
            break
        optimizer.step(closure)
    optimizer.zero_grad()
    for parameter, value in zip(parameters, kept, strict=True):
        parameter.detach().copy_(value)
    return kept[0] @ unit


def trainable(features: nn.Module) -> nn.Module:
    """The same map, with any tensor made under `inference_mode` replaced by one autograd takes."""
    copies: dict[Tensor, Tensor] = {}  # so that tied weights stay tied
    for module in features.modules():
        for name, old in (*module._parameters.items(), *module._buffers.items()):
            if old is not None and old.is_inference():
                new = old.detach().clone()
                new = nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new
                setattr(module, name, copies.setdefault(old, new))
    return features


def _split(part: Transitions) -> tuple[Transitions, Transitions]:
    held = part.mask.cumsum(1) % 5 == 0
    rows = part.x, part.u, part.x_next
    return Transitions(*rows, part.mask & ~held), Transitions(*rows, part.mask & held)


def _moments(parts: Sequence[Transitions], features: nn.Module, dx: int) -> Moments:
    return Moments.join([part.moments(features) for part in parts]).newest(dx)


def _surprise(moments: Moments, weights: Tensor, whitener: Tensor) -> Tensor:
    """Twice the negative log-likelihood of the rows, up to a constant."""
    error = torch.cat([-whitener @ weights, whitener], 2)
    spread = -2 * (moments.count * diagonal(whitener).log().sum(1)).sum()
    return ((error @ moments.gram) * error).sum() + spread
