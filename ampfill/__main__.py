"""The `ampfill` command, and `python -m ampfill`."""

import sys

from pipeline.cli import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
