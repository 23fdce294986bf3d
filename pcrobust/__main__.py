"""`python -m pcrobust`."""

import sys

from pcrobust.cli import main

if __name__ == "__main__":
    sys.exit(main())
