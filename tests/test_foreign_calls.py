"""Calls of the 32-bit and x32 ABIs. programs/memory/foreign_flags.c makes them from a 64-bit program."""

import re
import struct
import subprocess

import pytest

from tests.support import FAILED, PROGRAMS
from wpp_user.linux import tracer

X86_64, I386, X32_BIT = 0xC000003E, 0x40000003, 0x40000000
ALLOW = 0x7FFF0000
# Between them, these meet the filter's tests of flags and commands.
ARGUMENTS = [[value] * 6 for value in (0, 4, 18, 67, 0xAA00, 0xFFFFFFFF)]


def numbers(abi):
    command = ["cc", "-E", "-dM", "-include", f"asm/unistd_{abi}.h", "-"]
    macros = subprocess.run(command, input="", capture_output=True, text=True, check=True).stdout
    return {name: int(number) for name, number in re.findall(r"__NR_(\w+) .*?(\d+)\)?\n", macros)}


def verdict(program, arch, number, arguments):
    """Runs the filter, since few kernels have x32."""
    data = struct.pack("IIQ6Q", number, arch, 0, *arguments)
    at = value = index = 0
    while True:
        code, if_true, if_false, k = program[at]
        at += 1
        tests = {0x15: value == k, 0x25: value > k, 0x35: value >= k, 0x45: value & k}
        if code == 0x06:
            return k
        if code in tests:
            at += if_true if tests[code] else if_false
        elif code == 0x05:
            at += k
        elif code == 0x07:
            index = value
        elif code == 0x20:
            (value,) = struct.unpack_from("I", data, k)
        else:
            value = {0x00: k, 0x54: value & k, 0x87: index}[code]


@pytest.mark.parametrize(("abi", "arch", "bit"), [("32", I386, 0), ("x32", X86_64, X32_BIT)])
def test_a_call_stops_in_every_abi_if_it_stops_in_one(abi, arch, bit):
    program = list(struct.iter_unpack("HBBI", tracer.seccomp_filter(intercept=True, deny_io_uring=True)))
    native, foreign = numbers("64"), numbers(abi)
    # The tracer reads the arguments of these in the native layout only.
    del native["rt_sigtimedwait"]
    if abi == "x32":
        del native["pwritev2"]
    stopping = set()
    for name in native.keys() & foreign.keys():
        for arguments in ARGUMENTS:
            expected = verdict(program, X86_64, native[name], arguments)
            assert verdict(program, arch, foreign[name] | bit, arguments) == expected, name
            stopping |= {name} if expected != ALLOW else set()
    assert {"madvise", "mlockall", "prctl", "userfaultfd", "ioctl", "openat"} <= stopping


def test_a_32_bit_program_runs_and_outlives_a_refused_save(job):
    source = PROGRAMS / "calls/driven/i386.c"
    job.command("cc", "-m32", "-O1", "-static", "-nostdlib", "-fno-pie", "-o", "i386", source)
    job.run(["./i386"], stdin=subprocess.PIPE)
    job.wait_for_output("waiting")
    assert "32-bit" in job.trigger("snapshot", status=FAILED).stderr
    job.process.communicate(b"some text\n")
    assert job.wait() == 0
    assert (job.dir / "copy").read_bytes() == b"some text\n"


def test_files_that_32_bit_calls_changed_go_back_with_the_job(job):
    for name in ("shortened", "removed"):
        (job.dir / name).write_text("text")
    job.run([job.install("calls/driven/foreign_files.c")])
    job.wait_until_ready()
    job.snapshot()
    job.go()
    job.wait_for_output("^changed")
    job.kill()
    (job.dir / "end").touch()
    job.restore()
    job.finish()
