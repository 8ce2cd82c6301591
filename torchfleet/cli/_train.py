"""`torchfleet train`: run a controller on a simulated fleet."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import tyro

from ..model._maps import FeatureName
from ..studies import train
from ..studies.training._settings import Controller, Settings


def _or(default: object) -> Any:
    """For a flag that is None until given, so that a resumed run can tell."""
    return tyro.conf.arg(help_behavior_hint=f"(default: {default})")


_Given = tyro.conf.DisallowNone


@dataclass(frozen=True)
class Train:
    """Run a controller on a simulated fleet, and log its regret to TensorBoard."""

    fleet: Annotated[str | None, _Given, _or(Settings.fleet)] = None
    """cartpole, aircraft, motors, thermal, random, unrelated, laplacian, large_transient; with
    hardware: pendulums, joints, heaters, quadrotors; nonlinear_cartpole, drones; or a .npz or .mat
    file."""
    controller: Annotated[Controller | None, _Given, _or(Settings.controller)] = None
    """`default` is AdaptiveLQR, and `independent` the same without sharing. `lqg` is for delays,
    noisy sensors and hidden state, and `mpc` plans. `paper` is the paper's Algorithm 1."""
    baseline: Controller | None = None
    """A second controller to run on the same noise, and draw beside the first."""
    agents: int | None = None
    """100 by default; of a file's agents, the first N, or all by default."""
    steps: Annotated[int | None, _Given, _or(Settings.steps)] = None
    seed: Annotated[int | None, _Given, _or(Settings.seed)] = None
    rank: int | None = None
    """Of the basis. `default` finds it; `paper` is told the true one."""
    features: Annotated[FeatureName | None, _Given, _or(Settings.features)] = None
    """The feature map. `mlp` stays as it starts, since a controller does not train its map."""
    logdir: Path = Path("logs")
    checkpoint_seconds: Annotated[float | None, _Given, _or(Settings.checkpoint_seconds)] = None
    """The least time between two checkpoints."""
    resume: Path | None = None
    """The folder of a run to go on with. It keeps its settings."""


def run(settings: Train) -> str:
    return str(train(**asdict(settings)) or "")
