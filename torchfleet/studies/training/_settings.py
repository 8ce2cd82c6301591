"""What a run was asked to do, and the fleet and controllers that this stands for."""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, get_args

from ... import fleets
from ..._base._checks import one_of, whole_number
from ..._base._formats import check_stamp
from ..._base._group import Group
from ..._base._limits import MAX_AGENTS, MAX_STEPS
from ..._base._random import check_seed
from ...control._adaptive import Adaptive, AdaptiveLQG, AdaptiveLQR
from ...control._mpc import AdaptiveMPC
from ...model._maps import FeatureName, make_features
from ...sim._fleet import Fleet
from ...sim._linear import LinearFleet
from .._runs import SETTINGS_VERSION

Controller = Literal["default", "paper", "independent", "lqg", "mpc"]
_FREE = ("resume", "logdir", "checkpoint_seconds")  # a resumed run may change these


@dataclass(frozen=True)
class Settings:
    """The arguments of `train`, with their defaults."""

    fleet: str = "cartpole"
    controller: Controller = "default"
    baseline: Controller | None = None
    agents: int | None = None
    steps: int = 15360
    seed: int = 0
    rank: int | None = None
    features: FeatureName = "linear"
    logdir: Path = Path("logs")
    checkpoint_seconds: float = 10.0
    resume: Path | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.fleet, str):
            raise ValueError(f"--fleet: expected a name or a path, found {self.fleet!r}")
        one_of("--controller", self.controller, get_args(Controller))
        if self.baseline is not None:
            one_of("--baseline", self.baseline, get_args(Controller))
        if self.baseline == self.controller:
            raise ValueError(f"--baseline: expected another controller than {self.controller}")
        one_of("--features", self.features, get_args(FeatureName))
        whole_number("--steps", self.steps, 1, MAX_STEPS)
        check_seed(self.seed)
        if self.agents is not None:
            whole_number("--agents", self.agents, 1, MAX_AGENTS)
        if not self.checkpoint_seconds >= 0:
            found = self.checkpoint_seconds
            raise ValueError(f"--checkpoint-seconds: expected at least 0, found {found}")


def resumed(folder: Path, given: dict[str, Any]) -> Settings:
    """The settings of the run in `folder`. Any of `given` that contradicts them is an error."""
    path = folder / "settings.json"
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise ValueError(f"--resume: expected the folder of a run, but {path}: {error}") from None
    check_stamp(str(path), content, "settings", SETTINGS_VERSION)
    if "controller" not in content:
        raise ValueError(f"--resume: expected a run of `torchfleet train`, found another: {folder}")
    kept = {f.name: content[f.name] for f in fields(Settings) if f.name in content}
    for name, value in given.items():
        if name not in _FREE and kept.get(name, value) != value:
            raise ValueError(
                f"--{name}: a resumed run keeps its own value {kept[name]!r}, found {value!r}"
            )
    try:
        Settings(**kept)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return Settings(**kept | given)


def make_fleet(settings: Settings) -> Fleet:
    agents, folder = settings.agents, settings.resume
    if settings.fleet in fleets.__all__:
        make: Callable[..., Fleet] = getattr(fleets, settings.fleet)
        return make(agents or 100, settings.seed)
    path = Path(settings.fleet)
    if not path.suffix and not path.exists():
        raise ValueError(
            f"--fleet: expected a .npz or .mat file or one of {', '.join(fleets.__all__)}, "
            f"found {settings.fleet!r}"
        )
    fleet = LinearFleet.from_file(path if folder is None else folder / f"fleet{path.suffix}")
    if agents is None:
        return fleet
    return fleet[: whole_number(f"--agents (of those in {path})", agents, 1, fleet.agents)]


def make_controller(name: Controller, settings: Settings, fleet: Fleet, group: Group) -> Adaptive:
    features = make_features(settings.features, fleet.state_dim, fleet.input_dim, settings.seed)
    problem = fleet.K0, fleet.Q, fleet.R
    options: dict[str, Any] = {"seed": settings.seed, "features": features, "group": group}
    if name == "default":
        return AdaptiveLQR(*problem, settings.rank, **options)
    if name in ("lqg", "mpc"):
        kind = AdaptiveLQG if name == "lqg" else AdaptiveMPC
        return kind(*problem, rank=settings.rank, input_limits=fleet.input_limits, **options)
    if name == "independent":
        if settings.rank is not None and settings.baseline is None:
            raise ValueError("--rank: expected none with `independent`, which shares no basis")
        return AdaptiveLQR.independent(*problem, **options)
    if settings.rank is None and fleet.phi is None:
        raise ValueError("--rank: `paper` needs one, and this fleet has no true basis to tell it")
    rank = fleet.phi.shape[1] if settings.rank is None and fleet.phi is not None else settings.rank
    assert rank is not None
    return AdaptiveLQR.paper(*problem, rank, max(2, settings.steps), **options)
