"""Algorithms that find optimal policies."""
