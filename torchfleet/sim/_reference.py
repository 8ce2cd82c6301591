"""A run's reference and measured disturbance: each a constant, a path or a function of the step."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._base._checks import ArrayLike, checked, whole_number
from .._base._limits import check_numbers

ReferenceLike: TypeAlias = ArrayLike | Callable[[int], ArrayLike]
MAX_PREVIEW = 10_000
NO_G = "disturbance: expected a fleet with a matrix G for it to act through, found one without"


class Signal:
    """`signal(step)` is its value (H, dy), or a preview (H, N, dy) from that step on."""

    def __init__(
        self, given: ReferenceLike, preview: int, like: Tensor, name: str, ahead: str
    ) -> None:
        """`like` is one value. `name` and `ahead` are the user's words for the first two."""
        (agents, dy), self._name = like.shape, name
        self._like, self.length = like, whole_number(ahead, preview, 1, MAX_PREVIEW)
        check_numbers(ahead, agents, self.length, dy)
        self._function = given if callable(given) else None
        self._known: dict[int, Tensor] = {}
        if self._function is None:
            shapes = (agents, "T", dy), (1, "T", dy), (agents, dy), (dy,)
            path = checked(name, given, *shapes, like=like).detach().clone()
            if path.ndim < 3:
                path, self.length = path.reshape(-1, 1, dy), 1
            whole_number(f"{name} (steps in the path)", path.shape[1])
            self._path = path.expand(agents, -1, -1)

    def __call__(self, step: int) -> Tensor:
        steps = range(step, step + self.length)
        if self._function is None:
            places = torch.arange(step, steps.stop, device=self._like.device)
            ahead = self._path[:, places.clamp(max=self._path.shape[1] - 1)]
        else:  # asked once for each step, so that a preview comes true
            known = self._known
            self._known = {t: known[t] if t in known else self._ask(t) for t in steps}
            ahead = torch.stack(list(self._known.values()), 1)
        return ahead if self.length > 1 else ahead[:, 0]

    def _ask(self, step: int) -> Tensor:
        assert self._function is not None
        shape, value = self._like.shape, self._function(step)
        value = checked(f"{self._name}({step})", value, shape, shape[1:], like=self._like)
        return value.detach().expand(shape).clone()


def reference_for(
    controller: Any, given: ReferenceLike | None, preview: int, like: Tensor
) -> Signal | None:
    if given is None:
        if whole_number("preview", preview) != 1:
            raise ValueError(
                f"preview: expected a reference to preview {preview} steps of, found none"
            )
        return None
    check_follows("controller.act", controller.act)
    return Signal(given, preview, like, "reference", "preview")


def disturbance_for(
    controller: Any, given: ReferenceLike | None, forecast: int, G: Tensor | None
) -> Signal | None:
    expected = _disturbances(controller)
    if given is None:
        if whole_number("forecast", forecast) != 1:
            raise ValueError(
                f"forecast: expected a disturbance to forecast {forecast} steps of, found none"
            )
        if expected:
            raise ValueError(
                f"disturbance: expected one for a controller with disturbances={expected}, "
                "found none"
            )
        return None
    if G is None:
        raise ValueError(NO_G)
    if expected and expected != G.shape[2]:
        raise ValueError(
            f"controller: expected disturbances={G.shape[2]} as in the fleet, or 0, "
            f"found {expected}"
        )
    return Signal(given, forecast, G[:, 0], "disturbance", "forecast")


def is_told(controller: Any) -> bool:
    """Whether `act` gets the disturbance. Ours have the keyword even when they expect none."""
    if (count := _disturbances(controller)) is not None:
        return count > 0
    try:
        return "disturbance" in inspect.signature(controller.act).parameters
    except ValueError:  # compiled code may not tell its signature
        return False


def _disturbances(controller: Any) -> int | None:
    return getattr(getattr(controller, "setup", None), "disturbances", None)


def check_follows(name: str, law: Callable[..., Any]) -> None:
    try:
        inspect.signature(law).bind(None, reference=None)
    except TypeError as error:
        raise ValueError(
            f"{name}: to follow a reference, expected a function of (x, reference=), "
            f"found one that is not: {error}"
        ) from None
    except ValueError:  # compiled code may not tell its signature
        return


def act(
    controller: Any, x: Tensor, reference: Tensor | None, disturbance: Tensor | None = None
) -> Any:
    """A controller that knows no references or disturbances never sees their keywords."""
    given = {"reference": reference, "disturbance": disturbance}
    return controller.act(x, **{name: v.clone() for name, v in given.items() if v is not None})


def now(signal: Tensor) -> Tensor:
    """(H, dy): a value, or the first entry of a preview."""
    return signal if signal.ndim == 2 else signal[:, 0]


def at(signals: list[Tensor] | None, step: int) -> Tensor | None:
    return None if signals is None else signals[step]


def present(references: list[Tensor]) -> Tensor:
    """(H, T, dy): what each step's set point or preview asks for at that step."""
    return torch.stack(list(map(now, references)), 1)
