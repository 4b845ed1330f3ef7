"""The two timelines of a run: all of it, and a stretch short enough to show single packets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from miatx.controller.channel import to_db
from miatx.tools.plot_style import GREY, INK
from miatx.tools.report.drawing import Bins, legend_above, reference_line, short_ticks, unit_of
from miatx.tools.report.measuring import Measurements

_ZOOM_PACKETS = 14
_ZOOM_SLOTS = (60, 240)


def choose_stretch(runs: Sequence[Measurements], first_slot: int | None) -> tuple[int, int]:
    """The same slots for every run: by default, where the first run's SNR and level vary most."""
    run = runs[0]
    delay = run.delays.mean() if run.delays.size else np.inf
    width = int(np.clip(_ZOOM_PACKETS * delay, *_ZOOM_SLOTS))
    if first_slot is None:
        shared = run.heard & (run.log["slot"] < min(each.slots for each in runs))
        window = np.unique(run.log["slot"][shared] // width, return_inverse=True)
        first_slot = 0
        if window[0].size:
            count = np.bincount(window[1])
            score = count.astype(np.float64) ** 2  # unheard slots have little to show
            for values in (run.channel_db[shared], run.power_db[shared]):
                mean = np.bincount(window[1], values) / count
                score *= 1 + np.sqrt(
                    np.bincount(window[1], (values - mean[window[1]]) ** 2) / count
                )
            first_slot = int(window[0][score.argmax()]) * width
    return first_slot, first_slot + width


def draw_whole(figure: Figure, run: Measurements, colour: str, stretch: tuple[int, int]) -> None:
    log, bins = run.log, Bins(run.log["slot"])
    snr, level, information = _panels(figure)
    for axes, decibels in ((snr, run.channel_db), (level, run.power_db)):
        axes.fill_between(bins.x, *bins.extremes(decibels), color=colour, alpha=0.2, linewidth=0)
        axes.plot(bins.x, to_db(bins.mean(10 ** (decibels / 10))), color=colour, linewidth=1)
    reference_line(snr, run.model_snr_db, "scenario's mean")
    reference_line(level, float(to_db(log.scenario.budget)), "budget")

    scale, unit = unit_of(log)
    lengths = log["length"][run.packet_ends] * scale
    delivered = np.zeros(log["slot"].size)
    delivered[run.packet_ends] = lengths
    information.plot(bins.x, bins.extremes(np.cumsum(delivered))[1], color=colour, label="run")
    for delay, label, style in (
        (log.header.optimal_delay_slots, "predicted optimum", "--"),
        (log.header.constant_power_delay_slots, "constant power", ":"),
    ):
        if delay and lengths.size:
            ends = [0, run.slots * lengths.mean() / delay]
            information.plot([0, run.slots], ends, style, color=INK, linewidth=0.8, label=label)
    information.set_ylabel(f"Delivered\n({unit})")
    information.set_ylim(bottom=0)
    short_ticks(information.yaxis)
    short_ticks(information.xaxis)
    information.set_xlim(0, run.slots)
    for axes in (snr, level, information):
        axes.axvspan(*stretch, facecolor=GREY, edgecolor=GREY, alpha=0.25, linewidth=0.8)
        legend_above(axes)


def draw_stretch(figure: Figure, run: Measurements, colour: str, stretch: tuple[int, int]) -> None:
    log = run.log
    rows = slice(*np.searchsorted(log["slot"], stretch))
    slots = np.arange(stretch[0], max(min(stretch[1], run.slots), stretch[0] + 1))
    places = log["slot"][rows].astype(np.int64) - slots[0]
    edges = np.append(slots, slots[-1] + 1) - 0.5

    def each_slot(values: Any) -> Any:
        spread = np.full(slots.size, np.nan)
        spread[places] = values[rows]
        return spread

    snr, level, information = _panels(figure)
    channel_db = each_slot(run.channel_db)
    snr.plot(slots, channel_db, ".-", color=colour, linewidth=0.8, markersize=3, label="heard")
    if (unheard := slots[np.isnan(channel_db)]).size:
        marks: dict[str, Any] = {"transform": snr.get_xaxis_transform(), "markersize": 3}
        snr.plot(unheard, np.full(unheard.size, 0.05), "x", color=GREY, label="no report", **marks)
    level.stairs(each_slot(run.power_db), edges, baseline=None, color=colour, linewidth=1.3)
    reference_line(level, float(to_db(log.scenario.budget)), "budget")

    filled, odd = each_slot(100 * log["information"] / log["length"]), each_slot(log["packet"]) % 2
    for parity, alpha in ((0, 0.75), (1, 0.4)):
        heights = np.where(odd == parity, filled, 0)
        information.stairs(heights, edges, fill=True, color=colour, alpha=alpha, linewidth=0)
    acked = each_slot(log["ack"]) == 1
    information.plot(slots[acked], filled[acked], "v", color=INK, markersize=3, label="ACK")
    information.set_ylabel("Packet's\ninformation (%)")
    information.set_xlim(edges[0], edges[-1])
    information.xaxis.set_major_formatter("{x:,.0f}")
    information.locator_params("x", nbins=5, integer=True)
    for axes in (snr, level, information):
        legend_above(axes)


def _panels(figure: Figure) -> tuple[Axes, Axes, Axes]:
    snr, level, information = figure.subplots(3, sharex=True)
    snr.set_ylabel("SNR at\npower 1 (dB)")
    level.set_ylabel("Level\n(dB)")
    information.set_xlabel("Slot")
    figure.align_ylabels()
    return snr, level, information
