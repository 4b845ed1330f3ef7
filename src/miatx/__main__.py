"""``python -m miatx`` is the ``miatx`` command."""

from miatx.tools.cli import main

if __name__ == "__main__":
    main()
