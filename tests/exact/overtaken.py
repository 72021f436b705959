"""overtaken.py: a mapping call lands between the two steps of registering a range.

Before Linux 6.13, a page that mremap has moved looks protected although no write to it leaves a mark. The
second step mends that, so until it has succeeded the page must count as written.
"""

import fcntl
import mmap
import os

from wpp_user.firmware import Firmware, ProcessMemory
from wpp_user.linux import pagemap, procfs
from wpp_user.linux.syscalls import syscall, write_memory
from wpp_user.tracking.writes import WriteWatch

PAGE = 4096
SPACE = 1
MAP_FIXED = 0x10
START = 1 << 40


def place(pages):
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_FIXED
    syscall("mmap", START, pages * PAGE, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0)


def main():
    pid = os.getpid()
    firmware = Firmware.open(b"data", create=True)
    watch = WriteWatch(firmware, SPACE)
    watch.userfaultfd = syscall("userfaultfd", pagemap.USERFAULTFD_FLAGS)
    pagemap.enable_marking(watch.userfaultfd)

    def drain():
        watch.sample(pid, [m for m in procfs.maps(pid) if START <= m.start <= START + PAGE], restart=True)
        return firmware.store_pages({SPACE: ProcessMemory(pid)})

    def overtake(*arguments, ioctl=fcntl.ioctl):
        fcntl.ioctl = ioctl
        ioctl(*arguments)
        with pagemap.Pagemap(pid) as pages:
            moved = pagemap.Range(START + PAGE, START + 2 * PAGE, file=False, tracked=True)
            pages.scan([moved], pagemap.Runs(), pagemap.Runs(), protect=True, soft=False)
        place(1)

    place(2)
    write_memory(pid, START + PAGE, b".")
    fcntl.ioctl = overtake
    assert [drain(), drain(), drain()] == [1, 1, 0]


if __name__ == "__main__":
    main()
