"""Delay-optimal transmit power control for rateless radio links.

The names in ``__all__`` are the public API, and keep working from release to release. Anything
reached through a subpackage is internal. Names load on first use, so importing is instant.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from miatx.controller.controller import Controller as Controller
    from miatx.controller.design import build_table as build_table
    from miatx.controller.scenario import Scenario as Scenario
    from miatx.controller.scenario_file import load_scenario as load_scenario
    from miatx.controller.scenario_file import make_scenario as make_scenario
    from miatx.controller.scenario_writer import save_scenario as save_scenario
    from miatx.controller.summary import RunSummary as RunSummary
    from miatx.controller.table import PolicyTable as PolicyTable
    from miatx.controller.table_file import load_table as load_table
    from miatx.hal.awake import keep_awake as keep_awake
    from miatx.hal.errors import DeviceError as DeviceError
    from miatx.hal.errors import InputError as InputError
    from miatx.hal.errors import LinkError as LinkError
    from miatx.hal.errors import MiatxError as MiatxError
    from miatx.hal.errors import StorageError as StorageError
    from miatx.tools.emulation import emulate as emulate
    from miatx.tools.export.exporting import Export as Export
    from miatx.tools.export.exporting import export as export
    from miatx.tools.fitting import Fit as Fit
    from miatx.tools.fitting import fit as fit
    from miatx.tools.lab.calibration import Calibration as Calibration
    from miatx.tools.lab.calibration import calibrate as calibrate
    from miatx.tools.lab.checkup import Checkup as Checkup
    from miatx.tools.lab.checkup import doctor as doctor
    from miatx.tools.planning import Plan as Plan
    from miatx.tools.planning import least_budget as least_budget
    from miatx.tools.planning import plan as plan
    from miatx.tools.policy_plot import plot_policy as plot_policy
    from miatx.tools.progress import Progress as Progress
    from miatx.tools.report.page import report as report
    from miatx.tools.report.verdict import Verdict as Verdict
    from miatx.tools.simulation import simulate as simulate
    from miatx.tools.sweep.plot import plot_sweep as plot_sweep
    from miatx.tools.sweep.sweeping import Sweep as Sweep
    from miatx.tools.sweep.sweeping import sweep as sweep
    from miatx.tools.trace.reading import Trace as Trace
    from miatx.tools.trace.reading import read_trace as read_trace
    from miatx.tools.transfer.ends import ReceiveSummary as ReceiveSummary
    from miatx.tools.transfer.receiving import receive as receive
    from miatx.tools.transfer.replaying import replay as replay
    from miatx.tools.transfer.sending import send as send
    from miatx.tools.transfer.waveform import run as run

_MODULES = {
    "controller.controller": ("Controller",),
    "controller.design": ("build_table",),
    "controller.scenario": ("Scenario",),
    "controller.scenario_file": ("load_scenario", "make_scenario"),
    "controller.scenario_writer": ("save_scenario",),
    "controller.summary": ("RunSummary",),
    "controller.table": ("PolicyTable",),
    "controller.table_file": ("load_table",),
    "hal.awake": ("keep_awake",),
    "hal.errors": ("DeviceError", "InputError", "LinkError", "MiatxError", "StorageError"),
    "tools.lab.calibration": ("Calibration", "calibrate"),
    "tools.lab.checkup": ("Checkup", "doctor"),
    "tools.emulation": ("emulate",),
    "tools.transfer.ends": ("ReceiveSummary",),
    "tools.export.exporting": ("Export", "export"),
    "tools.fitting": ("Fit", "fit"),
    "tools.planning": ("Plan", "least_budget", "plan"),
    "tools.policy_plot": ("plot_policy",),
    "tools.progress": ("Progress",),
    "tools.transfer.receiving": ("receive",),
    "tools.transfer.replaying": ("replay",),
    "tools.report.page": ("report",),
    "tools.report.verdict": ("Verdict",),
    "tools.transfer.sending": ("send",),
    "tools.simulation": ("simulate",),
    "tools.sweep.plot": ("plot_sweep",),
    "tools.sweep.sweeping": ("Sweep", "sweep"),
    "tools.trace.reading": ("Trace", "read_trace"),
    "tools.transfer.waveform": ("run",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'miatx' has no attribute {name!r}")
    return getattr(importlib.import_module(f"miatx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
