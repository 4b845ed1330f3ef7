"""The policy table: everything that the controller needs at run time, in integers."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from miatx.controller.channel import to_cdb


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """The level for each queue cell, state and number of units to go.

    Queue values count ``quantum``s of power. Cell ``i`` holds from ``queue_edges[i]`` up to the
    next edge. The first edge is 0, and the last cell holds only the lowest level: the power
    guarantee rests on that, and on nothing else in the table.
    """

    levels: NDArray[np.uint8]  # [cell, state, units to go - 1]
    queue_edges: tuple[int, ...]

    powers: tuple[float, ...]
    budget: float
    gains_db: tuple[float, ...] | None
    quantum: float
    excess: tuple[int, ...]  # each level's power, rounded up, less the budget

    v: float
    start_queue: int
    settle_slots: int  # the queue is settled at least this often
    patience_slots: int  # without progress, before higher levels are tried; 0 for never

    state_edges_cdb: tuple[int, ...]  # borders of the reported states, as SNR at power 1
    after_miss: tuple[tuple[int, ...], ...]  # [state][level]: the next state without a report
    start_state: int

    unit_bits: int
    optimal_delay_slots: float
    constant_power_delay_slots: float
    fingerprint: dict[str, str]  # of the scenario that it was made for

    @property
    def states(self) -> int:
        return int(self.levels.shape[1])

    @property
    def longest(self) -> int:
        """Packets with more units to go than this use this row."""
        return int(self.levels.shape[2])

    @functools.cached_property
    def powers_cdb(self) -> tuple[int, ...]:
        """Taken from a reported SNR, these leave the channel's SNR at power 1."""
        return tuple(to_cdb(self.powers).tolist())

    @functools.cached_property
    def queue_limit(self) -> int:
        """Lemma 2 in quanta: the last queue value that may spend, plus the costliest frame."""
        dearest = self.excess[-1] if self.patience_slots else self.excess[self.levels.max()]
        if dearest <= 0:
            return self.start_queue
        return self.queue_edges[-1] - 1 + self.settle_slots * dearest

    @property
    def queue_bound(self) -> float:
        """No run of slots exceeds the budget by more energy than this, whatever the channel."""
        return self.queue_limit * self.quantum
