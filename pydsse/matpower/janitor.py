"""A script that clears up after an Octave session, even when its owner was killed.

It reads lines "folder PATH" and "pid N" until its input closes. Then it ends the last process
that was named and removes the folders.
"""

import contextlib
import json
import os
import shutil
import signal
import sys

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    pid, folders = 0, []
    for line in sys.stdin:
        what, _, value = line.partition(" ")
        if what == "pid":
            pid = json.loads(value)
        else:
            folders.append(json.loads(value))
    if pid:
        with contextlib.suppress(OSError):
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
