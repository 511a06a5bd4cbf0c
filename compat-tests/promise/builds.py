"""The two builds, where `compat-tests/released` leaves them."""

import os
from pathlib import Path

from harness import REPOSITORY

WORK = REPOSITORY / "target/released"
RELEASED = WORK / "debug"
TODAY = Path(os.environ["MICA_BIN_DIR"])
RELEASED_SOURCE = Path(os.environ["MICA_RELEASED_SOURCE"])

# Each way of putting two programs together, other than both released.
MIXES = {
    "released-with-todays-node": (RELEASED, TODAY),
    "todays-with-released-node": (TODAY, RELEASED),
    "todays-with-todays-node": (TODAY, TODAY),
}
