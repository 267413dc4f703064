"""On PYTHONPATH, takes from every Python process what Windows lacks."""

import os
import signal
import sys
import warnings

import psutil  # noqa: F401  It is loaded first, since on Windows itself it has other code than on Linux.

for module in ("fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"):
    sys.modules[module] = None
for name in ("SIGALRM", "SIGCHLD", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "alarm"):
    delattr(signal, name)
for name in (
    "O_DIRECTORY",
    "chown",
    "getloadavg",
    "getuid",
    "killpg",
    "pread",
    "setsid",
    "statvfs",
    "sysconf",
):
    delattr(os, name)
# On Windows itself, filelock has that system's locks.
warnings.filterwarnings("ignore", "only soft file lock")
