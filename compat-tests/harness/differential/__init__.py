"""Sends one seeded random stream to two servers, and requires the same replies from both."""

from .compare import DIALECTS, compare

__all__ = ["DIALECTS", "compare"]
