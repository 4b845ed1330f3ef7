"""File transfers under every kind of fault. Run it with ``python -m benchmarks.soak``."""
