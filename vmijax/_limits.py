"""Stated limits, checked before anything large is allocated."""

MAX_SIDE = 8192
MAX_ORDER = 100
MAX_HITS = 2_000_000_000
