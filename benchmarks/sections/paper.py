"""The verdicts of `torchfleet reproduce` on the paper's own algorithm."""

import tempfile

from torchfleet import studies
from torchfleet.studies.claims._verdicts import show

from . import keep_picture, section, size, table


@section()
def claims() -> str:
    with tempfile.TemporaryDirectory() as logs:
        outcome = studies.reproduce(quick=size(False, True), jobs=1, logdir=logs)
        for name in ("cartpole", "theorems"):
            keep_picture(outcome.folder / f"{name}.png", f"claims_{name}.png")
    rows = [
        [found["claim"], show(found["value"], found["low"], found["high"]), found["verdict"]]
        for found in outcome.summary["claims"]
        if "default" not in found["claim"]
    ]
    return table(["Claim", "Ratio or exponent", "Verdict"], rows)
