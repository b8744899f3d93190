"""`stratify`: split any problem into groups."""

from .api import sizes_within_limit, stratify

__all__ = ["sizes_within_limit", "stratify"]
