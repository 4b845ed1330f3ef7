"""Delay-optimal transmit power control for rateless radio links.

The names in ``__all__`` are the public API, and keep working from release to release. Anything
reached through a subpackage is internal. Names load on first use, so importing is instant.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from miatx.controller.controller import Controller as Controller

_MODULES = {
    "controller.controller": ("Controller",),
    "controller.design": ("build_table",),
    "controller.scenario": ("Scenario",),
    "controller.scenario_file": ("load_scenario", "make_scenario"),
    "controller.scenario_writer": ("save_scenario",),
    "controller.summary": ("RunSummary",),
    "controller.table": ("PolicyTable",),
    "controller.table_file": ("load_table",),
    "hal.errors": ("DeviceError", "InputError", "LinkError", "MiatxError", "StorageError"),
    "tools.emulation": ("emulate",),
    "tools.ends": ("ReceiveSummary",),
    "tools.fitting": ("Fit", "fit"),
    "tools.planning": ("Plan", "least_budget", "plan"),
    "tools.progress": ("Progress",),
    "tools.receiving": ("receive",),
    "tools.sending": ("send",),
    "tools.simulation": ("simulate",),
    "tools.trace": ("Trace", "read_trace"),
    "tools.waveform": ("run",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'miatx' has no attribute {name!r}")
    return getattr(importlib.import_module(f"miatx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
