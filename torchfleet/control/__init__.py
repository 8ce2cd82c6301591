"""What is played. The names here are for building a controller from parts of your own."""

from ._bayesian import BayesianLearner
from ._exploration import BalancedSchedule
from ._gate import StabilityGate
from ._paper import Abort, DoublingSchedule, PaperLearner
from ._parts import Design, Estimate, Learner, Safeguard, Schedule, Setup

__all__ = [
    "Abort",
    "BalancedSchedule",
    "BayesianLearner",
    "Design",
    "DoublingSchedule",
    "Estimate",
    "Learner",
    "PaperLearner",
    "Safeguard",
    "Schedule",
    "Setup",
    "StabilityGate",
]
