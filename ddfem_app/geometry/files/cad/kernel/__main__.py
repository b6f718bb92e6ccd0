"""For each line of input, convert the file `given` in a folder to `result`, and echo the line."""

import ctypes
import faulthandler
import json
import os
import signal
import sys
from pathlib import Path

IDLE = 60  # seconds without a file, after which the process ends to free its memory
_PR_SET_PDEATHSIG = 1

if __name__ == "__main__":
    # OpenCASCADE holds the interpreter's lock, so no Python thread could end a call that hangs.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    from .converting import converted

    for request in sys.stdin.buffer:
        kind, folder, seconds = json.loads(request)
        faulthandler.dump_traceback_later(seconds + 1, exit=True)  # if the parent is gone by then
        Path(folder, "result").write_bytes(converted(kind, Path(folder, "given")))
        os.write(2, b"\n" + request)
        faulthandler.dump_traceback_later(IDLE, exit=True)
