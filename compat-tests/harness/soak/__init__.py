"""The soak: a fleet that is disturbed, lanes of load on it, and a model of what they may read."""

from .fleet import Fleet
from .lane import Lane
from .model import BadValue

__all__ = ["BadValue", "Fleet", "Lane"]
