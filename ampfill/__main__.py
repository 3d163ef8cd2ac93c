"""The `ampfill` command, and `python -m ampfill`."""

import sys

from ampfill.pipeline.cli import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
