"""The block of a bus with phases. The only part of an agent that loads numpy."""

import os
import sys

if "numpy" not in sys.modules:
    # The blocks are tiny, and a pool of threads in every agent's process would only be in the way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
