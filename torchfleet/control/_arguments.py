"""Check what a controller is given, and make its `Setup`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from .._base._checks import (
    ArrayLike,
    as_tensor,
    check_finite,
    check_shape,
    checked,
    name_agents,
    whole_number,
)
from .._base._limits import MAX_DIM, check_agents, check_dims
from .._base._problem import Limits, bounds, cost_matrix, costs
from ..data._psi import fingerprint, map_name, same_map
from ..data._window import Window, Windowed
from ..model._dynamics import SharedDynamics
from ..solve._riccati import solve
from ._maps import OfRows, frozen, is_affine
from .learners._windowed import window_of

FirstLaw = ArrayLike | Callable[[Tensor], ArrayLike] | None
Prior = SharedDynamics | tuple[ArrayLike, ArrayLike] | None


def first_gain(
    K0: FirstLaw, Q: ArrayLike, R: ArrayLike, agents: int | None
) -> tuple[Tensor, Literal["gain", "function", "none"]]:
    """(H, du, dx): K0 if it is a gain, and zeros otherwise; and which it was."""
    if K0 is None or callable(K0):
        if agents is None:
            raise ValueError("agents: expected their number, as K0 is not a gain that shows it")
        state_cost, input_cost = as_tensor("Q", Q), as_tensor("R", R)
        check_shape("Q", state_cost, ("dx", "dx"), ("H", "dx", "dx"))
        check_shape("R", input_cost, ("du", "du"), ("H", "du", "du"))
        dx, du = check_dims(state_cost.shape[-1], input_cost.shape[-1])
        zeros = state_cost.new_zeros(check_agents("agents", agents), du, dx)
        return zeros, "none" if K0 is None else "function"
    if agents is None:
        gain = checked("K0", K0, ("H", "du", "dx"))
    else:
        gain = checked("K0", K0, (check_agents("agents", agents), "du", "dx"), ("du", "dx"))
        gain = gain.expand(agents, -1, -1)
    check_agents("K0 (number of agents)", len(gain))
    dx, du = check_dims(gain.shape[2], gain.shape[1])
    if dx != du and (as_tensor("Q", Q).shape[-1:], as_tensor("R", R).shape[-1:]) == ((du,), (dx,)):
        raise ValueError(
            f"K0: expected (inputs, states) = {(dx, du)}, as R and Q have, found its transpose"
        )
    return gain.detach().clone(memory_format=torch.contiguous_format), "gain"


def first_beliefs(
    K0: FirstLaw, Q: ArrayLike, R: ArrayLike, agents: int | None, prior: Prior
) -> tuple[Tensor, Literal["gain", "function", "none"], Tensor | None]:
    """`first_gain`, and (H, dx, dx + du) the nominal `[A B]` if the prior is one."""
    if prior is None or isinstance(prior, SharedDynamics):
        return *first_gain(K0, Q, R, agents), None
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        found = f"{len(prior)} items" if isinstance(prior, tuple | list) else type(prior).__name__
        raise ValueError(f"prior: expected a SharedDynamics or a pair (A, B), found {found}")
    A, B = (as_tensor(f"prior {name}", part) for name, part in zip("AB", prior, strict=True))
    if agents is None and (K0 is None or callable(K0)):
        agents = next((len(part) for part in (A, B) if part.ndim == 3), None)
    gain, kind = first_gain(K0, Q, R, agents)
    agents, du, dx = gain.shape
    A = checked("prior A", A, (dx, dx), (agents, dx, dx), like=gain).detach().expand(agents, -1, -1)
    B = checked("prior B", B, (dx, du), (agents, dx, du), like=gain).detach().expand(agents, -1, -1)
    if kind == "none":
        gain, _, ok = solve(A.contiguous(), B.contiguous(), *costs(Q, R, gain), "auto")
        if not ok.all():
            raise ValueError(
                "prior: expected a model with an LQR gain, as K0 is None, found none for "
                + name_agents(~ok)
            )
        gain, kind = gain.detach().contiguous(), "gain"
    return gain, kind, torch.cat([A, B], 2)


class Declarations(NamedTuple):
    """The last fields of a `Setup`."""

    move_cost: Tensor | None
    rate_limits: tuple[Tensor, Tensor] | None
    disturbances: int
    angles: tuple[int, ...]


def declared(
    K0: Tensor,
    move_cost: ArrayLike | None,
    rate_limits: Limits | None,
    disturbances: int,
    angles: Sequence[int],
) -> Declarations:
    agents, du, dx = K0.shape
    S, rates = None, None
    if move_cost is not None:
        S = checked("move_cost", move_cost, (agents, du, du), (du, du), (du,), (), like=K0)
        S = S.expand(du).diag_embed() if S.ndim < 2 else S
        S = cost_matrix("move_cost", S, agents, du, K0).detach().contiguous()
    if rate_limits is not None:
        rates = bounds("rate_limits", rate_limits, agents, du, K0)
        if (stuck := ((rates[0] >= 0) | (rates[1] <= 0)).any(1)).any():
            raise ValueError(
                "rate_limits: expected low < 0 < high, so that an input can move both ways, found "
                f"otherwise for {name_agents(stuck)}"
            )
    try:
        entries = angles.tolist() if hasattr(angles, "tolist") else angles
        entries = sorted({whole_number("angles", entry, 0, dx - 1) for entry in entries})
    except TypeError:
        raise ValueError(f"angles: expected a list of entries of x, found {angles!r}") from None
    nd = whole_number("disturbances", disturbances, 0, MAX_DIM - du)
    return Declarations(S if S is not None and S.any() else None, rates, nd, tuple(entries))


def new_part(name: str, part: Any, kind: type) -> Any:
    if part is not None and not isinstance(part, kind):
        raise ValueError(f"{name}: expected a torchfleet.control.{kind.__name__}, found {part!r}")
    if hasattr(part, "setup"):
        raise ValueError(f"{name}: expected a new part, found one that another controller uses")
    return part


def sight(
    memory: int | None,
    features: nn.Module | None,
    prior: SharedDynamics | None,
    rank: int | None,
    dx: int,
    du: int,
    nd: int,
) -> tuple[Window, bool, nn.Module | None]:
    """The longest window, whether a shorter one is to be found, and the map of the model's rows."""
    if prior is not None and prior.disturbances not in (0, nd):
        raise ValueError(f"disturbances: expected the prior's {prior.disturbances}, found {nd}")
    finds, du = memory is None, nd + du
    if memory is None:
        window = Window(min(10, max(3, 16 // dx)), 10, 6)
    else:
        most = (MAX_DIM - dx) // (dx + du)
        window = Window(*[whole_number("memory", memory, 0, max(0, most))] * 2)
    mark = fingerprint(features, dx, du)
    if prior is not None:
        _check_prior(prior, rank, dx, du, any(window))
        own, theirs = window_of(prior, dx, du) if any(window) else window, prior.features
        if not finds and own != window:
            raise ValueError(f"memory: expected None, or that of the prior's {own}, found {memory}")
        window = Window(*map(max, own, window))
        if isinstance(theirs, Windowed) and theirs.state_dim == dx:
            theirs = theirs.features
        if theirs is prior.features and not is_affine(theirs) and any(window):
            # Its map reads the whole of one window, so no other will do.
            window, finds = own, False
            if any(own) and features is None and theirs is not None:
                return own, False, frozen(OfRows(theirs, du), dx, own.size(dx, du) - dx + du)
        if features is not None and not same_map(mark, fingerprint(theirs, dx, du), 1e-6):
            raise ValueError(
                f"features: expected None or the prior's map {map_name(theirs)}, found another "
                f"{map_name(features)}"
            )
        features = theirs
    features = frozen(features, dx, du)
    if features is not None and any(window) and not is_affine(features):
        features = OfRows(Windowed(features, dx, du), du).eval()
    return window, finds, features


def _check_prior(prior: SharedDynamics, rank: int | None, dx: int, du: int, windowed: bool) -> None:
    check_finite("prior (weights)", prior.weights().detach())
    if prior.feedthrough:
        raise ValueError(
            "prior: expected a model without feedthrough, since a controller reads x before it "
            "chooses that row's u; fit it with feedthrough=False"
        )
    found = (prior.state_dim, prior.input_dim)
    if found != (dx, du) and not windowed:
        hint = "; a model with delays is for AdaptiveLQG" * (found[0] > dx and found[1] == du)
        raise ValueError(f"prior: expected (states, inputs) = {(dx, du)}, found {found}{hint}")
    if rank not in (None, prior.rank):
        raise ValueError(f"rank: expected None or the prior's {prior.rank}, found {rank}")
