"""`python -m fehomog`."""

import sys

from fehomog.cli import main

sys.exit(main())
