import signal

from benchmarks.soak.campaigns import main

signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwind, so no process is left
main()
