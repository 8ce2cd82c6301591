"""Bring the state that an earlier release saved up to today's format."""

import math
from dataclasses import replace
from typing import Any

import torch

from .._base._formats import stamp
from ._account import Account
from ._angles import Angles
from ._baseline import Baseline
from ._disturbance import DisturbanceEstimator
from ._memory import Memory
from ._modes import Mode, Reason
from ._paper import DoublingSchedule
from ._parts import Part, Setup, saved_state
from ._policy import Policy
from ._reference import ReferenceModel
from ._supervisor import Supervisor
from ._trust_region import TrustRegion
from .laws._lqr import LQRLaw
from .safeguards._gate import StabilityGate
from .safeguards._residuals import ResidualTest
from .safeguards._runaway import RunawayMonitor

_RENAMED = {
    "follower": "reference",
    "load": "disturbance",
    "watchdog": "runaway",
    "form": "residuals",
}


def upgrade(state: dict[str, Any], setup: Setup, parts: dict[str, Part]) -> None:
    """Change `state` in place. `parts` are those of the controller that loads it."""
    saved, version, schedule = state["parts"], state["version"], parts["schedule"]
    if version < 2 and isinstance(parts["safeguard"], StabilityGate):
        _unfold_patience(saved["safeguard"])
    if version < 3:
        _split_law(saved)
    if version < 4:
        _supervise(saved, setup, parts["safeguard"].final)  # type: ignore[attr-defined]
        # These formats do not name `first_epoch`, but the end of their epoch gives it away.
        epoch, end = saved["loop"]["epoch"], saved["loop"]["epoch_end"]
        if type(schedule) is DoublingSchedule and end != schedule.epoch_end(epoch, 0):
            found = end // 2 ** (epoch - 1)
            raise ValueError(f"state: expected first_epoch {schedule.first_epoch}, found {found}")
    if version < 7:
        _complete(saved, setup)
        _split_prediction(saved["supervisor"], saved["account"]["validated"])
        account = saved["account"]  # whose open period is taken to have held the last input
        steps = account["clock"] - account["opened"]
        account["inputs"] = saved["memory"]["applied"] * steps[:, None]
    if version < 5:
        state |= {"move_cost": None, "rate_limits": None}
        saved["learner"] = {"searched": 0} | saved["learner"]
        if (demand := saved["account"]["demand"]).ndim == 2:  # format 4 kept the errors themselves
            saved["account"]["demand"] = (demand[:, None] @ setup.Q * demand[:, None]).sum((1, 2))


def unpickled(old: dict[str, Any]) -> tuple[Setup, list[Any], bool, dict[str, Any]]:
    """From the attributes of a controller that a release pickled whole.

    Returns its setup; its learner, law, schedule and safeguard; whether it has a guard; and its
    state, in the format of that release.
    """
    setup, version = old["setup"], 3 if "law" in old else 2
    if version == 2:
        setup = replace(setup, **{n: old[f"_{n}"] for n in ("limits", "solver", "first_agent")})
    held = {name.lstrip("_"): part for name, part in old.items() if hasattr(part, "setup")}
    saved = {name: {k.lstrip("_"): v for k, v in vars(p).items()} for name, p in held.items()}
    saved["loop"] = {name.lstrip("_"): value for name, value in old.items()}
    if version == 3:
        saved["load"] = dict(vars(held["follower"].load))
        saved["law"], saved["learner"] = saved_state(held["law"]), saved_state(held["learner"])
    given = {key: getattr(setup, key) for key in ("K0", "Q", "R", "seed")}
    parts = [old["learner"], old.get("law") or LQRLaw(), old["schedule"], old["safeguard"]]
    guard = "guard" in held or (version == 2 and not old["safeguard"].final)
    return setup, parts, guard, stamp("controller", version) | given | {"parts": saved}


def _unfold_patience(gate: dict[str, torch.Tensor]) -> None:
    """In format 1 the gate's probe had `patience` folded in, and glitches went unnoticed."""
    probe, patience = gate["probe"], gate["patience"]
    probe[..., : probe.shape[2] // 2] *= patience.sqrt()[:, None, None]
    gate["leniency"], gate["jump"] = torch.ones_like(patience), torch.zeros_like(patience)
    gate["streak"], gate["discarded"] = (torch.zeros_like(patience).long() for _ in range(2))


def _split_law(saved: dict[str, Any]) -> None:
    """Before format 3 the law was part of the policy."""
    saved["law"] = {name: saved["policy"][name] for name in LQRLaw.saved}
    saved["policy"]["adrift"] = torch.zeros_like(saved["policy"]["learned"])
    saved["loop"] |= {"follows": False, "warned": False}
    added = {"window": [0, 0, 0], "loads": False, "nominal": None}
    saved["learner"] = added | saved["learner"]


def _split_prediction(supervisor: dict[str, Any], validated: torch.Tensor) -> None:
    """Before format 7, `predicted` was the latest model's figure, validated or not."""
    supervisor["guessed"] = supervisor["predicted"]
    supervisor["predicted"] = supervisor["guessed"].where(validated, 0)


def _complete(saved: dict[str, Any], setup: Setup, final: bool = False) -> None:
    """What an older format lacks is as in a new controller."""
    fresh: dict[str, Part] = {
        "memory": Memory(),
        "angles": Angles(),
        "reference": ReferenceModel(),
        "disturbance": DisturbanceEstimator(),
        "runaway": RunawayMonitor(),
        "residuals": ResidualTest(white=True),
        "baseline": Baseline(),
        "account": Account(),
        "region": TrustRegion(),
        "supervisor": Supervisor(Policy(), None, final, True),
    }
    for name, part in fresh.items():
        part.start(setup)
        saved[name] = saved_state(part) | saved.get(name, {})


def _supervise(saved: dict[str, Any], setup: Setup, final: bool) -> None:
    """Format 4 has the supervisor. A law that was played goes on, as a validated one."""
    saved |= {new: saved[old] for old, new in _RENAMED.items() if old in saved}
    _complete(saved, setup, final)
    saved["learner"] = {"common": None, "needed": None} | saved["learner"]
    loop, policy, guard, turn = (saved.get(n, {}) for n in ("loop", "policy", "guard", "turn"))
    supervisor, learned, alone = saved["supervisor"], policy["learned"], policy["adrift"]
    rests = ~learned & (guard.get("rest_until", 0) > loop["step"])
    for agents, mode, reason in (
        (~learned & (loop["step"] > 0), Mode.EXPLORING, Reason.NOT_ADMITTED),
        (rests, Mode.RECOVERING, Reason.OVER_BUDGET),
        (learned, Mode.LEARNED, Reason.ADMITTED),
        (policy["aborted"], Mode.ABORTED, Reason.ALARM),
        (alone, Mode.NO_BACKUP, Reason.NO_K0 if setup.first_law == "none" else Reason.K0_UNSTABLE),
    ):
        supervisor["mode"] = supervisor["mode"].where(~agents, mode)
        supervisor["reason"] = supervisor["reason"].where(~agents, reason)
    supervisor |= {"refit_at": loop["review_at"], "exploration": policy["exploration"]}
    supervisor |= {"since": supervisor["since"] + loop["step"], "tried_law": learned}
    supervisor |= {"tick": math.inf if final else loop["epoch_end"], "may_learn": ~learned & ~rests}
    saved["region"]["granted"] = saved["region"]["granted"] + math.inf
    saved["account"]["validated"] = learned
    if guard:
        cost, steps = guard["measured"] * guard["sample"], guard["sample"]
        saved["baseline"] |= {
            "sums": torch.stack([cost, steps, 0 * cost, 0 * cost], 1),
            "steps": steps,
        }
        saved["baseline"]["measured_at"] = 0 * steps + loop["step"]
        saved["account"]["rate"] = supervisor["predicted"] = guard["bar"]
    # The first row after loading is no new episode, unless it is far larger than the last.
    saved["account"]["last_error"] = saved["account"]["last_error"] + math.inf
    loop["misfits"] = [saved["residuals"]["score"] > 0, saved["residuals"]["refuted"]]
    loop["action"] = None
    if turn.get("u") is not None:
        loop["action"] = [turn["u"], turn["u"], 0 * turn["u"], None, turn["aim"], turn["bound"]]
