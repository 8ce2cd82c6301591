"""Learn to control a fleet of similar but unknown systems."""

from .data._logs import read_logs
from .data._moments import Moments
from .data._transitions import Transitions

__all__ = ["Moments", "Transitions", "read_logs"]
