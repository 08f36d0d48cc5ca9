"""forbid.py ERRNO CALL,CALL COMMAND...: runs a command with those system calls refused."""

import errno
import os
import sys

import seccomp

rules = seccomp.SyscallFilter(seccomp.ALLOW)
for call in sys.argv[2].split(","):
    rules.add_rule(seccomp.ERRNO(getattr(errno, sys.argv[1])), call)
rules.load()
os.execv(sys.argv[3], sys.argv[3:])
