"""`python -m botorch_qsi`."""

import sys

from botorch_qsi.cli import main

if __name__ == "__main__":
    sys.exit(main())
