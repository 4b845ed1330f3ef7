"""A layered sum-product decoder for the code of ldpc.py.

A bit's belief is kept as its odds P(0) / P(1), and a check's message as its bias P(0) − P(1), which
is tanh(LLR / 2). Both update rules are then products, and an edge costs two divisions with no
``exp``, ``log`` or approximation.

The inner loops run over the checks of one base row, and are shaped for the compiler to vectorise:

- They are padded to a multiple of ``_LANES``. The spare lanes compute values that nobody reads.
- A column of odds is stored twice in a row, so that any cyclic shift of it is one straight run. It
  stays in the rotation of the row that last wrote it.
- Shifted indices are unsigned, which spares numba's test for negative ones.

Small changes here can cost a factor of three: run benchmarks/decoder.py after any.
"""

import numpy as np
from numpy.typing import NDArray

from miatx.hal.jit import kernel
from miatx.link.ldpc import CORE_ROWS, Code

MAX_ITERATIONS = 60

_LANES = 16
_ZERO, _ONE = np.float32(0), np.float32(1)
_MAX_LLR = 60.0
_MAX_ODDS, _MIN_ODDS = np.float32(1e30), np.float32(1e-30)  # one more message still fits float32
_MAX_BIAS = np.float32(1 - 2**-22)  # an LLR of 16; a bias of 1 could never be taken back
_MIN_BIAS = np.float32(1e-12)  # smaller ones lead to denormal numbers, which many CPUs are slow at
# An attempt has stalled when, for this many iterations, the bits' mean doubt has not fallen below
# this fraction of what it was.
_STALL_ITERATIONS = 4
_STALL_FRACTION = 0.99


def decode_block(code: Code, llrs: NDArray[np.float32]) -> NDArray[np.uint8] | None:
    """The message bits, or None if decoding does not converge.

    ``llrs`` has the codeword's shape, with 0 for a bit that has not arrived, and no NaN.
    """
    odds = np.exp(np.clip(llrs, -_MAX_LLR, _MAX_LLR))
    odds.ravel()[code.filler] = _MAX_ODDS
    # A row tells the other bits nothing until some of its own parity has arrived.
    useful = (llrs[code.message_columns :] != 0).any(axis=1)
    useful[:CORE_ROWS] = True

    columns, lifting = code.shape
    width = -(-lifting // _LANES) * _LANES
    beliefs = np.ones((columns, 2 * width), np.float32)
    beliefs[:, :lifting] = beliefs[:, lifting : 2 * lifting] = odds
    converged = _iterate(
        beliefs,
        np.zeros(columns, np.int64),
        np.zeros((code.edge_columns.size, width), np.float32),
        np.empty((3, 21, width), np.float32),
        odds[: code.message_columns + CORE_ROWS],
        np.flatnonzero(useful),
        code.row_starts,
        code.edge_columns,
        code.edge_shifts,
    )
    return (odds.ravel()[: code.message_bits] < 1).view(np.uint8) if converged else None


@kernel(fastmath={"nnan", "ninf", "nsz", "contract"})
def _iterate(beliefs, rotations, messages, scratch, core, rows, row_starts, edge_columns, edge_shifts):
    lifting = core.shape[1]
    width = messages.shape[1] // _LANES * _LANES
    numerators, biases, before = scratch[0], scratch[1], scratch[2]
    after = numerators[-1]
    least_doubt, stalled = np.inf, 0
    for _ in range(MAX_ITERATIONS):
        for row in rows:
            first = row_starts[row]
            degree = row_starts[row + 1] - first
            for i in range(width):
                before[0, i] = _MAX_BIAS
                after[i] = _ONE
            for j in range(degree):
                edge = np.uint64(first + j)
                column = np.uint64(edge_columns[edge])
                start = edge_shifts[edge] - rotations[column]
                start += lifting * (start < 0)
                rotations[column] = edge_shifts[edge]
                for i in range(width):
                    old = messages[edge, i]
                    zero, one = beliefs[column, np.uint64(start + i)] * (_ONE - old), _ONE + old
                    bias = (zero - one) / (zero + one)
                    numerators[j, i] = zero
                    biases[j, i] = bias
                    product = before[j, i] * bias
                    before[j + 1, i] = product if abs(product) > _MIN_BIAS else _ZERO
            for jj in range(degree):
                j = np.uint64(degree - 1 - jj)
                edge = np.uint64(first) + j
                column = np.uint64(edge_columns[edge])
                for i in range(width):
                    new = before[j, i] * after[i]
                    product = after[i] * biases[j, i]
                    after[i] = product if abs(product) > _MIN_BIAS else _ZERO
                    odds = numerators[j, i] * (_ONE + new) / ((_ONE + messages[edge, i]) * (_ONE - new))
                    messages[edge, i] = new
                    odds = odds if odds < _MAX_ODDS else _MAX_ODDS
                    odds = odds if odds > _MIN_ODDS else _MIN_ODDS
                    beliefs[column, i] = numerators[j, i] = odds
                for i in range(width):
                    beliefs[column, np.uint64(lifting + i)] = numerators[j, i]
        for i in range(width):
            after[i] = _ZERO
        for column in range(core.shape[0]):
            for i in range(width):
                odds = beliefs[column, i]
                after[i] += (odds if odds < _ONE else _ONE) / (_ONE + odds)
        doubt = 0.0
        for i in range(lifting):
            doubt += after[i]
        satisfied = True
        for row in range(CORE_ROWS):
            for i in range(width):
                after[i] = _ONE
            for edge in range(row_starts[row], row_starts[row + 1]):
                column = edge_columns[edge]
                start = (edge_shifts[edge] - rotations[column]) % lifting
                for i in range(width):
                    odds = beliefs[column, np.uint64(start + i)]
                    after[i] *= np.float32(odds > _ONE) - np.float32(odds < _ONE)
            for i in range(lifting):
                satisfied &= after[i] > 0
            if not satisfied:
                break
        if satisfied:
            for column in range(core.shape[0]):
                for i in range(lifting):
                    core[column, i] = beliefs[column, np.uint64(lifting - rotations[column] + i)]
            return True
        stalled += 1
        if doubt < _STALL_FRACTION * least_doubt:
            least_doubt, stalled = doubt, 0
        if stalled == _STALL_ITERATIONS:
            break
    return False
