"""Results in words, for a reader who has not met the paper."""

import math
from typing import TYPE_CHECKING

from miatx.controller.scenario import Scenario
from miatx.controller.summary import RunSummary

if TYPE_CHECKING:  # `plan` should not pay for loading the modem
    from miatx.tools.planning import Plan
    from miatx.tools.transfer.ends import ReceiveSummary

_FEW_MISSED = 0.01
_BAR_WIDTH = 30
_LITTLE_GAIN = 0.03


def power_text(power: float) -> str:
    return f"{power:.4g} ({round(10 * math.log10(power), 2) + 0.0:+g} dB)" if power > 0 else "0"


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} GB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_run(
    summary: RunSummary, scenario: Scenario, constant: bool, other_channel: bool
) -> list[str]:
    """``other_channel`` says that the run did not meet the channel that was predicted for."""
    counts = f"{counted(summary.frames, 'packet')} in {counted(summary.slots, 'slot')}"
    lines = [f"Sent {counts}{' at constant power' if constant else ''}."]
    if summary.bytes is not None and summary.goodput_bps is not None:
        lines.append(
            f"Delivered {counted(summary.bytes, 'byte')}, verified by SHA-256, in "
            f"{summary.duration_s:.1f} s on the link ({summary.goodput_bps / 1000:.1f} kb/s)."
        )
    spread = f" +/- {summary.delay_ci95_slots:.3f}" if summary.delay_ci95_slots else ""
    basis = " for the learned channel" if summary.learned else ""
    if other_channel or (summary.actual_optimal_delay_slots and not summary.learned):
        basis = " for the scenario's channel, not this one"
    rows = [
        ("Mean delay", f"{summary.mean_delay_slots:.3f}{spread} slots a packet"),
        ("  predicted optimum", _slots(summary.optimal_delay_slots) + basis),
        (
            "  at constant power",
            _slots(summary.constant_power_delay_slots)
            + f", predicted at power {scenario.levels[scenario.constant_level]:.4g}",
        ),
    ]
    if same_fades := summary.constant_power_same_fades_delay_slots:
        gain = 1 - summary.mean_delay_slots / same_fades
        verdict = f"this run took {abs(gain):.1%} {'less' if gain >= 0 else 'more'}"
        rows.append(("  on this run's fades", f"{_slots(same_fades)} at constant power; {verdict}"))
    if summary.actual_optimal_delay_slots:
        rows.append(("  actual optimum", _slots(summary.actual_optimal_delay_slots)))
    share = summary.mean_power / summary.budget
    rows += [
        (
            "Mean power",
            f"{summary.mean_power:.4g}, {share:.2%} of the budget of {summary.budget:.4g}",
        ),
        (
            "Virtual queue",
            f"at most {summary.max_queue:.4g}, of a bound of {summary.queue_bound:.4g}",
        ),
    ]
    if summary.missed_deadlines is not None:
        missed = summary.missed_deadlines
        rate = 100 * missed / summary.slots  # can pass 100, since slots given up are not sent
        rows.append(("Missed deadlines", f"{missed:,} ({rate:.2f} per 100 slots sent)"))
    lines += [
        "",
        *_aligned(rows + _fault_rows(summary.radio_faults)),
        "",
        "Time at each power level",
    ]
    widest = max(summary.level_shares)
    for power, part in zip(summary.levels, summary.level_shares, strict=True):
        bar = "#" * round(_BAR_WIDTH * part / widest)
        lines.append(f"  {power_text(power):>22}  {part:6.1%}  {bar}".rstrip())
    if (summary.missed_deadlines or 0) > _FEW_MISSED * summary.slots:
        lines += [
            "",
            "Many deadlines were missed. On a virtual machine, use --keep-awake. Otherwise take",
            "the slot length that `miatx doctor` recommends, and close other programs.",
        ]
    return lines


def describe_reception(summary: "ReceiveSummary") -> list[str]:
    rows = [
        ("Packets", f"{summary.frames:,}, from {counted(summary.bursts, 'burst')} heard"),
        ("Mean SNR", f"{summary.mean_snr_db:.1f} dB over those bursts"),
        ("SHA-256", summary.sha256),
    ]
    return [
        f"Received {counted(summary.bytes, 'byte')}, verified, in {summary.duration_s:.1f} s "
        f"({summary.goodput_bps / 1000:.1f} kb/s).",
        "",
        *_aligned(rows + _fault_rows(summary.radio_faults)),
    ]


def describe_plan(plan: "Plan", scenario: Scenario, target_slots: float | None) -> list[str]:
    def baseline(delay_slots: float) -> str:
        gain = max(1 - plan.optimal_delay_slots / delay_slots, 0.0)
        return _slots(delay_slots) + (f"; the optimum is {gain:.1%} less" if gain < 1 else "")

    optimum = _slots(plan.optimal_delay_slots) + " a packet"
    if scenario.radio:
        optimum += f" ({plan.optimal_delay_slots * scenario.slot_s * 1000:.1f} ms)"
    theorem = "does not apply: a slot can deliver nothing, or the channel has memory"
    if plan.theorem_1_delay_slots is not None:
        theorem = f"the mean delay is at most {_slots(plan.theorem_1_delay_slots)}"
    target = f", the least for a delay of {target_slots:g} slots" if target_slots else ""
    rows = [
        ("Budget", power_text(plan.budget) + target),
        ("Optimal delay", optimum),
        (
            f"Constant power {scenario.levels[scenario.constant_level]:.4g}",
            baseline(plan.constant_power_delay_slots),
        ),
        ("Blind time-sharing", baseline(plan.time_sharing_delay_slots)),
        ("V", f"{plan.v:g}, {'as given' if scenario.v else 'chosen automatically'}"),
        (
            "Power guarantee",
            f"the first n slots use at most n x {plan.budget:.4g} + {plan.queue_bound:.4g}",
        ),
        ("Theorem 1", theorem),
        (
            "Policy table",
            f"{counted(plan.table_rows, 'row')} by {plan.table_cells} queue cells, "
            f"in {plan.table_entries:,} entries",
        ),
    ]
    lines = _aligned(rows)
    blind = plan.table.states > len(plan.table.state_edges_cdb) + 1
    if blind:
        lines += [
            "",
            "Bursts can go unheard here, so the optimum is an estimate: a few per cent cautious on",
            "a usual link, and rough if most bursts are too weak. `miatx simulate` measures it.",
        ]
    unknown = blind and plan.optimal_delay_slots >= plan.time_sharing_delay_slots
    if (
        plan.optimal_delay_slots > (1 - _LITTLE_GAIN) * plan.constant_power_delay_slots
        and not unknown
    ):
        lines += [
            "",
            "The controller gains little over constant power here. It gains most when fading is",
            "slow and weak, or when the budget lies between two levels.",
        ]
    return lines


def _slots(delay_slots: float) -> str:
    return f"{delay_slots:.3f} slots" if delay_slots < math.inf else "never arrives"


def _fault_rows(faults: dict[str, int] | None) -> list[tuple[str, str]]:
    counts = [
        f"{count:,} {name.replace('_', ' ')}" for name, count in (faults or {}).items() if count
    ]
    return [("Radio faults", ", ".join(counts))] if counts else []


def _aligned(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"{label:<{width}}  {text}" for label, text in rows]
