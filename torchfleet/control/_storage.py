"""A controller's parts as a `state_dict`, and back."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from .._base._formats import check_stamp, stamp
from ..data._psi import fingerprint, map_name, same_map
from ..model._packing import pack, unpack
from ._parts import Part, Setup, saved_state
from ._upgrade import upgrade

VERSION = 7


def save(parts: dict[str, Part], first_law: Any) -> dict[str, Any]:
    setup = parts["loop"].setup
    given = {"K0": setup.K0, "Q": setup.Q, "R": setup.R, "seed": setup.seed}
    given |= {"move_cost": setup.move_cost, "rate_limits": setup.rate_limits}
    if hasattr(first_law, "state_dict"):
        given["first_law"] = first_law.state_dict()
    saved = {name: saved_state(part) for name, part in parts.items()}
    return pack(stamp("controller", VERSION) | identity(parts) | given | {"parts": saved})


def load(
    state: dict[str, Any],
    parts: dict[str, Part],
    first_law: Any,
    limits: tuple[Tensor, Tensor] | None,
) -> None:
    """Nothing changes unless all of `state` fits the `parts` and the input `limits`."""
    check_stamp("state", state, "controller", VERSION)
    setup = parts["loop"].setup
    try:
        state, own = unpack(state, setup.K0.device), identity(parts)
        if not same_map(own.pop("features"), state["features"], 1e-9):
            raise ValueError(
                f"state: expected a controller with the features {map_name(setup.features)}, "
                "found one with another map"
            )
        setup = replace(setup, **{key: state[key] for key in ("K0", "Q", "R", "seed")})
        _check_identity(own, state)
        upgrade(state, setup, parts)
        setup = replace(setup, move_cost=state["move_cost"])
        if setup.rate_limits and not all(map(torch.equal, state["rate_limits"], setup.rate_limits)):
            raise ValueError("state: expected this controller's rate_limits, found others")
        saved = state["parts"]["loop"]["limits"]
        if limits and not (saved and all(map(torch.equal, saved, limits))):
            raise ValueError("state: expected this controller's input_limits, found others")
        values = [
            (part, key, state["parts"][name][key.lstrip("_")])
            for name, part in parts.items()
            for key in part.saved
        ]
    except (KeyError, TypeError) as error:
        raise ValueError(f"state: expected a whole state_dict, found {error!r}") from None
    if "first_law" in state and hasattr(first_law, "load_state_dict"):
        first_law.load_state_dict(state["first_law"])
    for part, key, value in values:
        setattr(part, key, value)
    setup = replace(setup, limits=saved and tuple(saved))
    for name, part in parts.items():
        part.setup = setup_of(name, setup)
        part.forget()


def setup_of(name: str, setup: Setup) -> Setup:
    """What the part of this name is told."""
    return setup.for_model if name in ("learner", "residuals") else setup


def identity(parts: dict[str, Part]) -> dict[str, Any]:
    """What must agree between a saved controller and the one that loads it."""
    setup = parts["loop"].setup
    agents, du, dx = setup.K0.shape
    return {
        "sizes": {"agents": agents, "states": dx, "inputs": du},
        "settings": [
            parts[name].settings() for name in ("learner", "schedule", "safeguard", "law")
        ],
        "loop": {
            "K0": setup.first_law,
            "window": list(setup.window),
            "finds_memory": setup.finds_memory,
            "guard": "account" in parts,
            "move_cost": setup.move_cost is not None,
            "rate_limits": setup.rate_limits is not None,
            "disturbances": setup.disturbances,
            "angles": list(setup.angles),
        },
        "thresholds": asdict(setup.thresholds),
        "features": fingerprint(setup.features, dx, setup.state_size - dx + du),
    }


def _check_identity(own: dict[str, Any], state: dict[str, Any]) -> None:
    """An older format names fewer settings, and is held to those."""
    if state["version"] < 3:
        plain = {"K0": "gain", "window": [0, 0, 0], "finds_memory": False}
        state = state | {"loop": plain, "settings": [*state["settings"], {"part": "LQRLaw"}]}
    if state["version"] < 5:
        none = {"move_cost": False, "rate_limits": False, "disturbances": 0, "angles": []}
        state = state | {"loop": state["loop"] | none}
    if state["version"] < VERSION:  # whose other thresholds were those of another supervisor
        budget = {
            key: value for key, value in state.get("thresholds", {}).items() if key == "budget"
        }
        state = state | {"thresholds": budget}
    found = [state["sizes"], *state["settings"], state["loop"], state.get("thresholds", {})]
    expected = [own["sizes"], *own["settings"], own["loop"], own["thresholds"]]
    kinds = ["sizes", *["settings"] * 4, "loop", "thresholds"]
    for kind, ours, theirs in zip(kinds, expected, found, strict=True):
        for key in [*theirs, *(ours if state["version"] == VERSION else ())]:
            if ours.get(key) != theirs.get(key):
                raise ValueError(
                    f"state: expected {kind} with {key} {ours.get(key)}, found {theirs.get(key)}"
                )
