"""Each log's linear model and LQR gain."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._checks import ArrayLike, as_tensor, check_shape
from ..._base._problem import cost_matrix
from ...data._transitions import Transitions
from ...model._dynamics import SharedDynamics
from ...solve._lqr import lqr


def cost(name: str, value: ArrayLike | None, agents: int, *sizes: int) -> Tensor:
    """A matrix of one of `sizes`, from a number, a diagonal, or a matrix for all or each agent."""
    given = as_tensor(name, 1.0 if value is None else value).detach().cpu()
    shapes = ([(n,), (n, n), (agents, n, n)] for n in dict.fromkeys(sizes))
    check_shape(name, given, (), *(shape for group in shapes for shape in group))
    if given.ndim < 2:
        given = (given if given.ndim else given.expand(sizes[0])).diag()
    matrix = cost_matrix(name, given, agents, given.shape[-1], given, definite=name == "R")
    return matrix if given.ndim == 3 else matrix[0]


def even_costs(sample: list[Transitions], measured: int) -> tuple[Tensor, Tensor]:
    """Q and R under which every column's spread in the logs costs the same."""
    nd = sample[0].disturbances
    rows = torch.cat([torch.cat([p.x[0, :, :measured], p.u[0, :, nd:]], 1) for p in sample])
    variance = (rows - rows[0]).var(0, correction=0)
    weights = 1 / torch.where(variance > 0, variance, 1)
    return weights[:measured].diag(), weights[measured:].diag()


def gains(model: SharedDynamics, Q: Tensor, R: Tensor) -> dict[str, Tensor]:
    """The arrays of the gains files. States beyond those of `Q` are delayed, and cost nothing."""
    A, both = model.matrices()
    G, B = both.tensor_split([model.disturbances], 2)
    Q = pad(Q, (0, model.state_dim - Q.shape[-1]) * 2)
    solution = lqr(A, B, Q, R, throw=False)
    return {
        "A": A,
        "B": B,
        "G": G,
        "c": model(torch.zeros_like(A[..., 0]), torch.zeros_like(both[:, 0])),
        "K": torch.where(solution.ok[:, None, None], solution.K, torch.nan),
        "ok": solution.ok,
        "Q": Q,
        "R": R,
    }
