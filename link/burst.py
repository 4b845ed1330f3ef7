"""The burst's format on the air, and its modulator."""

SAMPLES_PER_SYMBOL = 2
BURST_RMS = 0.25  # of full scale; the worst peak stays below a half
