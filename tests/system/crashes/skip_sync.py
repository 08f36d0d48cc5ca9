"""skip_sync.py PATTERN COMMAND...: runs a command whose syncs of matching paths succeed unmade.

The command keeps this process's id. What it submits to an io_uring is not seen.
"""

import ctypes
import os
import re
import signal
import sys
from contextlib import suppress

import seccomp

PR_SET_PDEATHSIG = 1
SECCOMP_USER_NOTIF_FLAG_CONTINUE = 1

rules = seccomp.SyscallFilter(seccomp.ALLOW)
for call in ("fsync", "fdatasync", "sync_file_range"):
    rules.add_rule(seccomp.NOTIFY, call)
rules.load()
if os.fork():
    os.execv(sys.argv[2], sys.argv[2:])

ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
while True:
    # The caller may be killed at any moment.
    with suppress(OSError, RuntimeError):
        asked = rules.receive_notify()
        path = os.readlink(f"/proc/{asked.pid}/fd/{asked.syscall_args[0]}")
        flags = 0 if re.search(sys.argv[1], path) else SECCOMP_USER_NOTIF_FLAG_CONTINUE
        rules.respond_notify(seccomp.NotificationResponse(asked, 0, 0, flags))
