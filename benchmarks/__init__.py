"""Speed, delay and soak measurements. They run from a checkout, and are not installed."""

import os

# As the command does: idle BLAS threads would spin on the cores being measured.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
