"""Checking and measuring a bench of two radios: ``doctor`` and ``calibrate``."""
