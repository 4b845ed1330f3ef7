"""Delay-optimal transmit power control for rateless radio links."""

__version__ = "0.1.0"
