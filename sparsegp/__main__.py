"""Runs the command as ``python -m sparsegp``."""

import sys

from sparsegp.cli import main

if __name__ == "__main__":
    sys.exit(main())
