"""Fit a shared model in one call."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from .._base._checks import one_of, whole_number
from .._base._group import Group, check_agreement, check_group, fleet_sum
from .._base._random import check_seed, seeded_torch
from ..data._form import Form, follows
from ..data._moments import Moments
from ..data._psi import feature_count, is_trainable
from ..data._transitions import Transitions, count_disturbances
from ._correlation import fleet_correlation_time
from ._dynamics import SharedDynamics, in_order, moments_of, padded
from ._find_form import find_form
from ._map_training import train_map, trainable
from ._maps import FeatureName, map_for
from ._output_error import fit_runs
from ._run_prior import RunPrior
from ._runs import Rows
from .bayes._family import Family
from .bayes._learn import learn


@torch.inference_mode(False)  # a map may have to be trained, and so may the model
def fit(
    data: Transitions | Moments | Sequence[Transitions],
    rank: int | None = None,
    features: nn.Module | FeatureName | None = None,
    *,
    delays: int | Literal["auto"] = 0,
    horizon: int = 1,
    feedthrough: bool | Literal["auto"] = False,
    seed: int = 0,
    group: Group = None,
) -> SharedDynamics:
    """Learn the basis, each agent's head, and how the heads are spread.

    Φ takes "fleet" DFW steps from a spectral start, under the noise weights and the prior on the
    heads that the default controller uses. What the basis leaves of an agent's dynamics goes to
    `model.residual`, as far as its rows support it.

    `delays="auto"` keeps past steps that predict significantly better and each remove 0.2% of the
    error's variance. The newest row's features are included, so that a nonlinearity is not taken
    for memory. It tries up to 40, and fewer if logs are short, the state would pass 96 entries, or
    the map 80 nonlinear features. A map of your own that cannot use the ARX regressor gets the
    newest row, and the past enters linearly.

    Args:
        data: a fleet's rows or moments, or a list of fleets whose agents are taken in order. A
            list needs no padding, so use it when lengths differ greatly. Their disturbances
            are fitted as inputs, and counted in `model.disturbances`.
        rank: of the basis. None finds it, and also whether there are several families, each
            with a basis of its own. Φ then spans them all.
        features: the map ψ, or a name that `--features` knows. If it has trainable parameters,
            they are trained in place. It is left in float64 and in eval mode, as the heads were
            fitted. With delays, a built-in map that was made for one row is widened in a copy.
        delays: how many past rows the model sees, or `"auto"`.
        horizon: above 1, the fit lowers the error of free runs of so many steps instead.
        feedthrough: whether a row's input acts on that row's own state, or `"auto"`.
        seed: fixes the rows that such a map is trained on.
        group: a `torch.distributed` group over which the agents are spread. Every process gets
            the same Φ, and the heads of its own agents.
    """
    parts: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    for part in parts or [data]:
        if not isinstance(part, Transitions | Moments):
            raise ValueError(f"data: expected Transitions or Moments, found {type(part).__name__}")
    if len(sizes := {(part.state_dim, part.input_dim) for part in parts}) > 1:
        raise ValueError(f"data: expected the same (states, inputs), found {sorted(sizes)}")
    (dims,), horizon = sizes, whole_number("horizon", horizon)
    disturbances = count_disturbances(parts)
    check_seed(seed)
    if isinstance(features, str):
        one_of("features", features, get_args(FeatureName))
    elif isinstance(features, nn.Module):
        features = trainable(features).double()
    if (delays, horizon, feedthrough) != (0, 1, False) or isinstance(features, str):
        parts = list(map(in_order, parts))
    if check_group(group) is not None and (
        "auto" in (delays, feedthrough) or isinstance(features, str)
    ):
        raise ValueError(
            "delays, feedthrough, features: expected a number, a flag and a map with a group, "
            "whose processes would each choose otherwise from their own rows"
        )
    form = find_form(parts, features, delays, feedthrough)
    check_agreement(group, **form._asdict(), horizon=horizon, disturbances=disturbances)
    parts = [form.rows(part) for part in parts]
    if any(form) or horizon > 1:
        usable = (follows(part) if horizon > 1 else part.mask for part in parts)
        if not fleet_sum(group, torch.stack([flags.sum() for flags in usable]).sum()):
            raise ValueError(
                f"data: expected {min(2, horizon) + sum(form)} transitions in a row, each "
                "beginning where the last ended, for this form and horizon, found none"
            )
    features = map_for(features, form, dims, seed, parts)
    model = fit_form(parts, rank, features, form, horizon, seed, group)
    return with_correlation_time(model, parts, group)


def with_correlation_time(
    model: SharedDynamics, parts: Sequence[Transitions | Moments], group: Group = None
) -> SharedDynamics:
    """`model`, told how long its errors last in the rows that it was fitted to, for `adapt`."""
    weights, family = model.weights()[:, : model._measured], model._spread()
    model._correlation_time = fleet_correlation_time(parts, weights, model.features, family, group)
    return model


@torch.inference_mode(False)
def fit_form(
    parts: Sequence[Any],
    rank: int | None,
    features: nn.Module | None,
    form: Form,
    horizon: int,
    seed: int,
    group: Group = None,
) -> SharedDynamics:
    """`fit`, to rows or moments that are of this `form` already."""
    size, du = parts[0].state_dim, parts[0].input_dim
    dx, n = form.measured(size, du), feature_count(features, size, du)
    if rank is not None:
        rank = min(whole_number("rank", rank, 1, size * n), dx * n)
    check_agreement(group, states=size, inputs=du, basis_rows=size * n, rank=rank or 0)
    order = form.order(dx, du, n)

    def moments() -> Moments:
        return Moments.join([moments_of(part, features) for part in parts]).newest(dx)

    sums = moments()
    if not fleet_sum(group, sums.count.sum()):
        raise ValueError("data: expected at least one row that counts, found none")
    if features is not None and is_trainable(features):
        if not all(isinstance(part, Transitions) for part in parts):
            raise ValueError(
                "data: expected Transitions, found Moments, on which a feature map cannot be "
                "trained; or freeze the map with requires_grad_(False)"
            )
        with seeded_torch(seed, "dropout"):
            # As a start for free runs, one family will do.
            first_rank = rank or (None if horizon == 1 else 1)
            train_map(features, parts, dx, first_rank, order, seed, group)
        sums = moments()
    if horizon > 1:
        found = fit_runs(Rows.of(parts, dx), features, form.window, rank, horizon, group)
        model = as_model(*found, du, features, form)
    else:
        family, posterior = learn(sums, rank, group=group, thorough=True, order=order)
        model = as_model(family, posterior.weights, posterior.shared, du, features, form)
    model.disturbances = parts[0].disturbances
    return model


def as_model(
    family: Family | RunPrior,
    weights: Tensor,
    shared: Tensor,
    input_dim: int,
    features: nn.Module | None,
    form: Form = Form(),  # noqa: B008
) -> SharedDynamics:
    """The model with the family's Φ, whose agents have `weights` (H, dx, n)."""
    agents, dx, _ = weights.shape
    size = form.window.size(dx, input_dim)
    model = SharedDynamics(size, input_dim, family.phi.shape[1], agents, features).to(weights)
    model._form, model._family = form, family
    model.phi.data.copy_(padded(family.phi, model))
    if any(form):
        model.residual[:, dx:, : size + input_dim] = form.window.shift(dx, input_dim, weights)
    model._set_weights(weights, shared)
    return model.eval()
