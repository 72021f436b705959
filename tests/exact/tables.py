"""tables.py MAPPER SEED: traces mapper.c as the supervisor would, and compares the tables with /proc."""

import os
import signal
import sys

from wpp_user.firmware import Firmware
from wpp_user.linux import procfs, tracer
from wpp_user.linux.namespaces import Init, Program
from wpp_user.state import regions
from wpp_user.tracking.regions import RegionFollower
from wpp_user.tracking.writes import WriteWatch

PAGE = 4096
SPACE = 1


def by_page(found):
    return {page: traits for start, end, *traits in found for page in range(start, end, PAGE)}


def own_pages(pid, maps):
    """Present and not a file's, by pagemap."""
    with open(f"/proc/{pid}/pagemap", "rb", buffering=0) as pagemap:
        return {
            page
            for mapping in maps
            if not mapping.shared
            for page in range(mapping.start, mapping.end, PAGE)
            if (entry := int.from_bytes(os.pread(pagemap.fileno(), 8, page // PAGE * 8), "little")) >> 63
            and not entry >> 61 & 1
            and entry >> 56 & 1
        }


def main(mapper, seed):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    their_input, orders = os.pipe()
    answers, their_output = os.pipe()
    os.dup2(their_input, 0)
    os.dup2(their_output, 1)
    tracer.start(intercept=True)
    seccomp_filter = tracer.seccomp_filter(intercept=True, deny_io_uring=False)
    init = Init(2, isolated=True, program=Program(mapper, [mapper, seed], [], 0, 0, seccomp_filter))
    (pid,) = procfs.children(init.pid, init.pid)
    firmware = Firmware.open(b"data", create=True)
    follower, watch = RegionFollower(firmware, SPACE), WriteWatch(firmware, SPACE)

    def serve_until(fd):
        ready = False
        while not ready:
            ready = tracer.serve([fd], None)
            for event in tracer.events():
                follower.apply(event)

    def one_round():
        os.write(orders, b".")
        serve_until(answers)
        assert os.read(answers, 1)

    tracer.attach(pid)
    init.start_program(serve_until)
    init.begin()
    one_round()
    follower.rebuild(pid)
    for _ in range(25):
        one_round()
        truth = [
            (m, regions.flags_of(m, more)) for m, more in procfs.smaps(pid) if regions.is_the_programs(m)
        ]
        maps = [mapping for mapping, _ in truth]
        assert follower.match(maps) == truth
        table = by_page(
            (r.start, r.end, r.prot, r.flags, bool(r.file))
            for r in firmware.regions(SPACE)
            if not r.flags & 1
        )
        assert table == by_page(
            (m.start, m.end, m.prot, flags, bool(m.inode)) for m, flags in truth if not m.shared
        )

        watch.sample(pid, maps, restart=False)
        expected = own_pages(pid, maps)
        assert {page for page in table if firmware.page_entry(SPACE, page)} == expected
        assert firmware.counts(SPACE).pending == len(expected)
    init.close()


if __name__ == "__main__":
    main(*map(os.fsencode, sys.argv[1:]))
