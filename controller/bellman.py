"""The recursion's inner loops.

    m[k, s] = min over levels j of  u[k] * cost[s, j] + sum of chance * m[k - units, next state]

with m = 0 for k <= 0, and u[k] the chance that the packet is still undecoded. Outcomes that
deliver something lead to rows already solved. Those that deliver nothing lead back to row k:
a stall in the same state is divided out, and stalls between states make a small system.

Many cost vectors are solved side by side in *lanes*, the last axis, which the compiler turns
into vector code.
"""

import numpy as np
from numpy.typing import NDArray

from miatx.controller.channel import Floats
from miatx.controller.model import OUTCOME_GROUP, Model, Outcomes
from miatx.hal.jit import kernel

Levels = NDArray[np.uint8]

_NEVER = 1e200  # worse than any cost, yet finite, so that an impossible outcome adds 0
_TIE = 1e-12
_MAX_SWEEPS = 5000
_FAST = {"contract", "nsz"}


def minimise(model: Model, cost: Floats, margin: Floats, tolerance: float) -> tuple[Floats, Levels]:
    """The least cost to go and its level, both indexed ``[units to go, state, lane]``.

    ``cost`` is indexed ``[state, level, lane]``. Each lane's sweeps start ``margin`` high.
    """
    shape = (model.longest + 1, model.states, cost.shape[2])
    value, choice = np.zeros(shape), np.zeros(shape, np.uint8)
    _minimise(
        model.progress,
        model.stalls,
        model.leave,
        model.undecoded,
        np.ascontiguousarray(cost).reshape(-1, shape[2]),
        margin,
        tolerance,
        value.reshape(-1, shape[2]),
        choice.reshape(-1, shape[2]),
    )
    return value, choice


def follow(model: Model, cost: Floats, policy: Levels) -> Floats | None:
    """The cost to go under ``policy[units to go, state]``, or None if it can stall for ever."""
    value = np.zeros((model.longest + 1, model.states, cost.shape[2]))
    ends = _follow(
        model.progress,
        model.stalls,
        model.leave,
        model.undecoded,
        np.ascontiguousarray(cost).reshape(-1, cost.shape[2]),
        np.array(policy, np.uint8, order="C"),
        value.reshape(-1, cost.shape[2]),
    )
    return value if ends else None


@kernel(fastmath=_FAST, inline="always")
def _add_progress(
    progress: Outcomes, i: int, k: int, states: int, value: Floats, total: Floats, row: int
) -> None:
    start, chance, units, target = progress
    into = np.uint64(row)
    for o in range(start[i], start[i + 1], OUTCOME_GROUP):
        a = np.uint64(max(k - units[o], 0) * states + target[o])
        b = np.uint64(max(k - units[o + 1], 0) * states + target[o + 1])
        c = np.uint64(max(k - units[o + 2], 0) * states + target[o + 2])
        d = np.uint64(max(k - units[o + 3], 0) * states + target[o + 3])
        pa, pb, pc, pd = chance[o], chance[o + 1], chance[o + 2], chance[o + 3]
        for lane in range(value.shape[1]):
            first = pa * value[a, lane] + pb * value[b, lane]
            total[into, lane] += first + (pc * value[c, lane] + pd * value[d, lane])


@kernel(fastmath=_FAST)
def _minimise(
    progress: Outcomes,
    stalls: Outcomes,
    leave: Floats,
    undecoded: Floats,
    cost: Floats,
    margin: Floats,
    tolerance: float,
    value: Floats,
    choice: Levels,
) -> None:
    states, levels = leave.shape
    lanes = cost.shape[1]
    start, chance, _, target = stalls
    ahead = np.empty_like(cost)
    trial, best, chosen = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for k in range(1, len(undecoded)):
        here, weight = k * states, undecoded[k]
        for i in range(states * levels):
            for lane in range(lanes):
                ahead[i, lane] = weight * cost[i, lane]
            _add_progress(progress, i, k, states, value, ahead, i)
        for state in range(states):  # a first guess for the sweeps, from the two rows before
            a, b = np.uint64(here - states + state), np.uint64(max(k - 2, 0) * states + state)
            for lane in range(lanes):
                rise = max(value[a, lane] - value[b, lane], 0.0)
                value[here + state, lane] = value[a, lane] + rise + margin[lane]

        for _ in range(_MAX_SWEEPS):  # Gauss-Seidel
            moving = 0
            for state in range(states - 1, -1, -1):  # silence mostly leads to later states
                for lane in range(lanes):
                    best[lane], chosen[lane] = _NEVER, 0.0
                for level in range(levels):
                    if leave[state, level] == 0:
                        continue
                    i = state * levels + level
                    for lane in range(lanes):
                        trial[lane] = ahead[i, lane]
                    for o in range(start[i], start[i + 1]):
                        a, pa = np.uint64(here + target[o]), chance[o]
                        for lane in range(lanes):
                            trial[lane] += pa * value[a, lane]
                    repeats = 1 / leave[state, level]
                    for lane in range(lanes):
                        total = trial[lane] * repeats
                        better = total + _TIE * abs(total) < best[lane]  # ties go to less power
                        best[lane] = total if better else best[lane]
                        chosen[lane] = level if better else chosen[lane]
                row = np.uint64(here + state)
                for lane in range(lanes):
                    moving += abs(best[lane] - value[row, lane]) > tolerance * (1 + abs(best[lane]))
                    value[row, lane] = best[lane]
                    choice[row, lane] = np.uint8(chosen[lane])
            if not moving or not len(chance):
                break


@kernel(fastmath=_FAST)
def _follow(
    progress: Outcomes,
    stalls: Outcomes,
    leave: Floats,
    undecoded: Floats,
    cost: Floats,
    policy: Levels,
    value: Floats,
) -> bool:
    states, levels = leave.shape
    lanes = cost.shape[1]
    start, chance, _, target = stalls
    system, total = np.empty((states, states)), np.empty((states, lanes))
    for k in range(1, len(undecoded)):
        for state in range(states):
            i = state * levels + policy[k, state]
            for lane in range(lanes):
                total[state, lane] = undecoded[k] * cost[i, lane]
            _add_progress(progress, i, k, states, value, total, state)
            for other in range(states):
                system[state, other] = 0.0
            system[state, state] = leave[state, policy[k, state]]
            for o in range(start[i], start[i + 1]):
                system[state, target[o]] = -chance[o]

        # Gauss-Jordan. The diagonal dominates, so no pivoting is needed.
        for state in range(states):
            if system[state, state] < 1e-12:
                return False
            for other in range(states):
                if other != state and system[other, state] != 0:
                    factor = system[other, state] / system[state, state]
                    for column in range(state, states):
                        system[other, column] -= factor * system[state, column]
                    for lane in range(lanes):
                        total[other, lane] -= factor * total[state, lane]
        for state in range(states):
            for lane in range(lanes):
                value[k * states + state, lane] = total[state, lane] / system[state, state]
    return True
