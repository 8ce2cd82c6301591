"""Find how many delays a fleet's logs need, and whether an input acts within its own row."""

import warnings
from collections.abc import Sequence
from enum import Enum
from typing import Literal

import torch
from torch import Tensor, nn

from .._base._checks import one_of
from .._base._linalg import pinv_psd, unit_diagonal
from ..data._form import Form, history
from ..data._psi import evaluating, feature_count, psi
from ..data._transitions import Transitions
from ..data._window import Window
from ._maps import FeatureName, map_for
from ._memory import evidence, find_window, own_fits

_MOST = 40  # delays that are looked for
_LEAST = 0.002  # of the noise variance, that each further step must explain
_ROWS_A_WEIGHT = 5
_WIDEST = 96  # entries of a state that is found
_MOST_ADDED = 80  # features that a map of a window that is found may add to the linear ones
_POLLED, _LONGEST = 256, 100_000  # logs that are looked at, and rows of each
_DIRECT = 0.01  # of the noise variance, that a row's own input must explain
_SURE = 5  # standard deviations of the evidence that chance gives
_STILL = 0.03  # of an input's RMS move: too little for feedback to give the tie `_DIRECT`
_UNSTABLE = 1.2  # the size of a fitted pole that is clearly no integrator
_JUMP = 6  # times the median surprise, which is four standard deviations of a normal one


def find_form(
    parts: Sequence[Transitions],
    features: nn.Module | FeatureName | None,
    delays: int | Literal["auto"],
    feedthrough: bool | Literal["auto"],
) -> Form:
    """The form with what is given, and what the rows show for each `"auto"`."""
    if isinstance(delays, str):
        one_of("delays", delays, ["auto"])
    if feedthrough not in (True, False, "auto"):
        raise ValueError(f"feedthrough: expected True, False or 'auto', found {feedthrough!r}")
    logs = _polled(parts) if "auto" in (delays, feedthrough) else []
    within = _find_feedthrough(logs) if feedthrough == "auto" else bool(feedthrough)
    if delays == "auto":
        delays = _find_delays(logs, features, within) if logs else 0
    return Form(delays, within).checked(parts[0].state_dim, parts[0].input_dim)


class Tie(Enum):
    """Why a row's input and its own measurement move together, beyond what the past explains."""

    NONE = ""
    FEEDBACK = "That is put down to feedback, of which there are signs, and not to feedthrough"
    UNCLEAR = "A controller could have chosen these inputs, so that is not put down to feedthrough"
    FEEDTHROUGH = (
        "That is taken as feedthrough, which may be wrong if a controller chose the inputs"
    )


def _find_feedthrough(logs: Sequence[Transitions]) -> bool:
    """Rows alone cannot always tell feedthrough from feedback, so any such tie gets a warning."""
    found = find_tie(logs) if logs else Tie.NONE
    if found is not Tie.NONE:
        warnings.warn(
            f"feedthrough: a row's input and its own state are tied. {found.value}. To be sure, "
            "give feedthrough yourself",
            RuntimeWarning,
            stacklevel=2,
        )
    return found is Tie.FEEDTHROUGH


def find_tie(logs: Sequence[Transitions]) -> Tie:
    """Whether the next input explains the next measurement, and which of them moves the other.

    A law `u = C y` is also a plant `y = C⁻¹ u` with feedthrough, and its past inputs hold all that
    its past measurements do. So it can pass Granger's test, and a lack of signs of feedback proves
    nothing. Feedthrough needs an input that no controller would have chosen: one that is held or
    white, or that only an unstable law could give.
    """
    dx, du = logs[0].state_dim, logs[0].input_dim
    form = Form(min(_longest(logs), _MOST // 2), True)
    gram, count = _sums([form.rows(log) for log in logs], dx)
    sizes = (1 + form.delays) * dx, (1 + form.delays) * du, du, dx
    past_x, past_u, u, x = torch.arange(gram.shape[1]).split(sizes)
    past = torch.cat([past_x, past_u])
    if count.mean() < 2 * gram.shape[1]:
        gram, count = gram.sum(0, keepdim=True), count.sum(0, keepdim=True)

    def shown(targets: Tensor, known: Tensor, *more: Tensor) -> tuple[float, float]:
        """The χ² by which `more` improves a fit of `targets`, and the most that chance gives."""
        index = torch.cat([known, *more, targets])
        sums, columns = gram[:, index[:, None], index], torch.arange(len(index) - len(targets))
        fits = [own_fits(sums, count, c, len(targets)) for c in (columns[: len(known)], columns)]
        freedom = (len(columns) - len(known)) * len(targets) * len(count)
        return float(evidence(*fits).sum()), _SURE * ((2 * freedom) ** 0.5 + _SURE / 2)

    def tied(inputs: Tensor) -> bool:
        direct, chance = shown(x, past, inputs)
        return direct > max(chance, _DIRECT * float(count.sum()))

    if not tied(u):
        return Tie.NONE
    foretold, chance = shown(u, past_u, past_x)
    if foretold > chance:
        return Tie.FEEDBACK
    free = u[_held(logs)]
    if not (len(free) and tied(free)):
        if 2 * sum(map(_ignores_steps, logs)) > len(logs):
            return Tie.FEEDBACK
        # A loop that mostly sees its sensor's noise has a white input too, and a white measurement.
        memory = shown(x, x[:0], past)[0] > count.sum()
        recalled = (shown(each, x[:0], past_u) for each in u.split(1))
        free = u[[bool(memory and found < most / 4) for found, most in recalled]]
        if not (len(free) and tied(free)) and _law_radius(gram, past_x, past_u, u, x) < _UNSTABLE:
            return Tie.UNCLEAR
    static = shown(u, x, past)[0] < max(10 * foretold, chance)
    return Tie.UNCLEAR if static else Tie.FEEDTHROUGH


def _held(logs: Sequence[Transitions]) -> Tensor:
    """(du,) whether each input mostly stays as it is, but for a meter's noise."""
    moves = torch.cat([log.u.diff(dim=1)[log.mask[:, 1:] & log.mask[:, :-1]] for log in logs])
    return (moves.abs() < _STILL * moves.square().mean(0).sqrt()).double().mean(0) > 0.4


def _law_radius(gram: Tensor, past_x: Tensor, past_u: Tensor, u: Tensor, x: Tensor) -> float:
    """The largest pole of the linear law that best gives the inputs, in the median log."""
    sums, _ = unit_diagonal(gram)
    known = torch.cat([past_u, past_x, x])
    weights = sums[:, u[:, None], known] @ pinv_psd(sums[:, known[:, None], known])
    shift = torch.eye(len(past_u)).to(gram)[: -len(u)].expand(len(gram), -1, -1)
    companion = torch.cat([weights[..., : len(past_u)], shift], 1)
    return float(torch.linalg.eigvals(companion).abs().amax(1).median())


def _ignores_steps(log: Transitions) -> bool:
    """Whether the tie of most rows fails where the input jumps, as it does at a new set point."""
    rows = Form(min(2, _longest([log])), True).rows(log)
    past, u, x = (part[rows.mask] for part in (rows.x, rows.u, rows.x_next[..., : log.state_dim]))
    past, u, x = ((c - c.mean(0)) / c.std(0).clamp(min=1e-300) for c in (past, u, x))

    def errors(known: Tensor, targets: Tensor, fitted: Tensor) -> Tensor:
        given = known[fitted]
        return targets - known @ pinv_psd(given.T @ given) @ given.T @ targets[fitted]

    usual = torch.ones(len(u), dtype=torch.bool)
    for _ in range(3):
        surprise = errors(past, u, usual).abs()
        usual = (surprise <= _JUMP * surprise.median(0).values).all(1)
    without, within = (errors(c, x, usual)[~usual] for c in (past, torch.cat([past, u], 1)))
    return bool(within.square().sum() > 2 * without.square().sum())


def _find_delays(
    logs: Sequence[Transitions], features: nn.Module | FeatureName | None, feedthrough: bool
) -> int:
    """The shortest window that no longer one beats by more than chance.

    Each is tried beside the features of the newest row, so that a bend is not taken for memory.
    """
    dims = dx, du = logs[0].state_dim, logs[0].input_dim
    room = min(_MOST_ADDED, sum(int(log.mask.sum()) for log in logs) // _ROWS_A_WEIGHT)

    def added(form: Form) -> float:
        size = form.window.size(dx, du)
        try:
            return feature_count(map_for(features, form, dims), size, du) - size - du - 1
        except ValueError:  # past the limit on features, or made for another window
            return torch.inf

    most, bends = _longest(logs), added(Form())
    most = next((d for d in range(most) if added(Form(d + 1, feedthrough)) > room), most)
    rows = [Form(most, feedthrough).rows(log) for log in logs]
    of_row = map_for(features, Form(), dims, rows=logs) if bends > 0 else None
    every = [Form(delays, feedthrough).window for delays in range(most + 1)]
    sums, least = _sums(rows, dx, of_row), _LEAST / (dx * (dx + du))
    found: Window = find_window(*sums, every[-1], dims, lambda _: every, every[0], least)
    return found.measurements


def _polled(parts: Sequence[Transitions]) -> list[Transitions]:
    """Some of the agents that have rows, each alone and from its first row on."""
    agents = [(part, h) for part in parts for h in part.mask.any(1).nonzero()[:, 0].tolist()]
    logs = (part[h] for part, h in agents[:: 1 + len(agents) // _POLLED])
    return [log[:, int(log.mask[0].long().argmax()) :][:, :_LONGEST] for log in logs]


def _longest(logs: Sequence[Transitions]) -> int:
    """The most delays that can be tested."""
    dx, du = logs[0].state_dim, logs[0].input_dim
    depths = [history(log)[log.mask] for log in logs]
    # Every window is tried on the same rows, so the longest must leave most of them.
    typical = int(torch.cat(depths).median())
    # And each log must be able to fit it alone: pooled, a long window only tells the logs apart.
    ample = max(1, sum(map(len, depths)) // len(logs) // (_ROWS_A_WEIGHT * (dx + du)) - 1)
    shortest = min(int(depth.max()) for depth in depths)
    return max(0, min(_MOST, typical // 2, ample, shortest, (_WIDEST - dx) // (dx + du)))


@torch.no_grad()
def _sums(
    logs: Sequence[Transitions], dx: int, features: nn.Module | None = None
) -> tuple[Tensor, Tensor]:
    """Each log's centred sums of `[window; ψ of its newest row; x_next]`, and their freedom."""
    grams = []
    for log in logs:
        x, u, x_next = (part[log.mask] for part in (log.x, log.u, log.x_next))
        with evaluating(features):
            more = [] if features is None else [psi(features, x[None, :, :dx], u[None])[0]]
        table = torch.cat([x, u, *more, x_next[:, :dx]], 1)
        table = table - table.mean(0)
        grams.append(table.T @ table)
    count = torch.cat([log.mask.sum(1) for log in logs]).to(grams[0])
    return torch.stack(grams), (count - 1).clamp(min=0)
