"""slow_fuse.py: mounts ./slow, whose files have direct I/O. Give it a mount namespace of its own.

A read is answered with "late" once the file "proceed" exists.
"""

import ctypes
import errno
import os
import stat
import struct
import threading
import time

PAGE = 4096
LOOKUP, FORGET, GETATTR, OPEN, READ, INIT, INTERRUPT, BATCH_FORGET = 1, 2, 3, 14, 15, 26, 36, 42
ROOT, FILE = 1, 2
DIRECT_IO = 1


def attributes(node):
    mode = stat.S_IFDIR | 0o755 if node == ROOT else stat.S_IFREG | 0o644
    return struct.pack("QQ44xII20x", node, PAGE, mode, 1)


def main():
    def answer(unique, data, error=0):
        os.write(device, struct.pack("IiQ", 16 + len(data), -error, unique) + data)

    def answer_late(unique):
        print("pinned", flush=True)
        while not os.path.exists("proceed"):
            time.sleep(0.001)
        answer(unique, b"late".ljust(PAGE, b"\0"))

    device = os.open("/dev/fuse", os.O_RDWR)
    os.mkdir("slow")
    options = b"fd=%d,rootmode=40000,user_id=0,group_id=0" % device
    assert ctypes.CDLL(None).mount(b"slow", b"slow", b"fuse", 1, options) == 0
    print("mounted", flush=True)
    while True:
        operation, unique, node = struct.unpack_from("4xIQQ", os.read(device, 1 << 20))
        answers = {
            INIT: struct.pack("II12xI40x", 7, 31, PAGE),
            LOOKUP: struct.pack("Q32x", FILE) + attributes(FILE),
            GETATTR: bytes(16) + attributes(node),
            OPEN: struct.pack("8xI4x", DIRECT_IO),
        }
        if operation == READ:
            threading.Thread(target=answer_late, args=[unique]).start()
        elif operation in answers:
            answer(unique, answers[operation])
        elif operation not in (FORGET, INTERRUPT, BATCH_FORGET):
            answer(unique, b"", errno.ENOSYS)


if __name__ == "__main__":
    main()
