"""Delay against the budget or V, as numbers, a table and a plot. ``sweeping`` is the way in."""
