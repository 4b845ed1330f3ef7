"""Measured SNR traces, read as their users saved them. ``reading`` is the way in."""
