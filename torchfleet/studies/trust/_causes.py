"""Each reason not to trust a fit, with its remedy."""

from typing import NamedTuple

_DELAYS = "Fit again with --delays auto"
_EXCITE = "Record again with random steps added to each input"

REMEDIES = {
    "wrap": "Name the column in --angles, so that it is unwrapped.",
    "glitch": "Name the value in --missing, or leave those cells empty.",
    "dead time": f"{_DELAYS}, or give --delays that many rows.",
    "sensor noise": f"{_DELAYS}, so that the model can average past readings, or with a longer "
    "--period.",
    "hidden state": f"Add the missing state, such as a speed or an actuator's position. Or "
    f"{_DELAYS.lower()}.",
    "unlogged load": "Log the load and name it in --disturbances, or record again while it is "
    "steady, with inputs that do not follow it.",
    "same row": "Fit again with --feedthrough yes, unless a controller chose each input from its "
    "own row. That also mends a logger that writes the input that led to a row.",
    "diverges": "Fit again with --fit-horizon 50 or more, so that free runs are fitted, or with "
    "fewer features.",
    "feedback": f"{_EXCITE}, on top of what the controller asks for. If no controller ran, the "
    "state answers the input of its own row, so fit again with --feedthrough yes.",
    "single sine": f"{_EXCITE}, or with a sweep or several sines.",
    "little excitation": f"{_EXCITE}, larger or for longer.",
    "few rows": "Record for longer without a break.",
    "nonlinear": "Fit again with --features poly3, or record nearer to one operating point.",
    "misfit": "Fit this log alone, or with a higher --rank and features that have a constant.",
    "no gain": "Check that the inputs reach every unstable state, and that the cost weighs it.",
}


def remedy(cause: str, delays: int, fit_horizon: int) -> str:
    """What to do about `cause`, in a fit that has these `delays` and `fit_horizon` already."""
    if fit_horizon > 1 and cause == "diverges":
        return f"Try --fit-horizon above {fit_horizon}, or fewer features."
    if fit_horizon > 1 and cause == "misfit":
        return "For a gain, fit with --fit-horizon 1. Feedback biases a fit to free runs."
    if delays and "--delays" in REMEDIES[cause]:
        return f"Try --delays above {delays} or a longer --period, or record for longer."
    return REMEDIES[cause]


class Doubt(NamedTuple):
    """A `cause` from `REMEDIES`, and the `sign` of it in one log."""

    cause: str
    sign: str
