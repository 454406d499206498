"""Run the command as ``python -m ckt_dask.cli``."""

import sys

from ckt_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
