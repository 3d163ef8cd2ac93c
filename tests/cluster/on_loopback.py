"""Runs a command in a network that has only loopback: `unshare -rn python -m THIS COMMAND`.

Beam's gRPC ports bind every interface, and Java is beyond the reach of the tests' own guard.
"""

import fcntl
import os
import socket
import struct
import sys

SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def raise_loopback():
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


if __name__ == "__main__":
    raise_loopback()
    os.execv(sys.argv[1], sys.argv[1:])
