"""Which process imported the package, noted at once because the kernels may first load in a forked child."""

import os

IMPORTING_PROCESS = os.getpid()
