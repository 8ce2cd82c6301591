"""Cautious LQR: the cost of a step includes what the model's own error is expected to add."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import symmetric
from ...model.bayes._posterior import Posterior
from ...solve._doubling import doubling
from ...solve._riccati import LQRSolution, cost_to_go, solve
from .._parts import Design

_CAUTION = 3.0  # an error that persists costs more than one drawn anew at each step
_PASSES = 2


def cautious_lqr(draft: Design, posterior: Posterior, solver: str) -> LQRSolution:
    """The gain for the stage cost `sᵀQs + uᵀRu + κ E‖δW z‖²_P`, and its real cost-to-go.

    The last term is small where the rows have been, so the law leaves K0 only as far as the
    posterior allows. It depends on the Riccati solution P, which a few passes approach from Q.
    With `solver="auto"` they all go by doubling: SciPy takes far longer on so large a state.
    """
    (size, du), dx, P = draft.B.shape[1:], posterior.noise.shape[1], draft.Q
    plain = pad(draft.Q, (0, du, 0, du)) + pad(draft.R, (size, 0, size, 0))

    def problem(P: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor, Tensor]]:
        """F, and the problem for `u + F s`, which has no cross term."""
        error = draft.slopes.mT @ posterior.uncertainty(P[:, :dx, :dx]) @ draft.slopes
        cost = symmetric(plain + _CAUTION * error.nan_to_num(0.0, 0.0, 0.0))
        Q, cross, R = cost[:, :size, :size], cost[:, size:, :size], cost[:, size:, size:]
        F = torch.linalg.solve_ex(R, cross).result
        return F, (draft.A - draft.B @ F, draft.B, symmetric(Q - cross.mT @ F), R.contiguous())

    for _ in range(_PASSES):
        P = doubling(*problem(P)[1])
    F, last = problem(P)
    K, _, ok = solve(*last, "doubling" if solver == "auto" else solver)
    K = K - F
    P[ok] = cost_to_go(*(m[ok] for m in (draft.A, draft.B, draft.Q, draft.R, K)))
    return LQRSolution(K, P, ok)
