"""Where pages come from and go to."""

from __future__ import annotations

import msgspec


class ProcessMemory(msgspec.Struct, frozen=True):
    """A source. With `force`, also pages that the process itself may not read."""

    pid: int
    force: bool = False


class ProcessSink(msgspec.Struct, frozen=True):
    """A sink. A userfaultfd of that process places pages in the regions that are registered with it."""

    pid: int
    userfaultfd: int = -1
    write_protect: bool = False
    skip_zeros: bool = False


class FileBytes(msgspec.Struct, frozen=True):
    """A source or sink whose addresses are file offsets. A short last page is stored padded with zeros."""

    fd: int
    skip_zeros: bool = False


Source = ProcessMemory | FileBytes
Sink = ProcessSink | FileBytes


def fields(space: int, endpoint: Source | Sink) -> dict[str, int]:
    """The endpoint as the C's struct of that name."""
    if isinstance(endpoint, FileBytes):
        return {"space": space, "fd": endpoint.fd, "skip_zeros": endpoint.skip_zeros}
    if endpoint.pid <= 0:
        raise ValueError(f"{endpoint.pid} is not a process ID")
    if isinstance(endpoint, ProcessMemory):
        return {"space": space, "pid": endpoint.pid, "force": endpoint.force}
    return {
        "space": space,
        "pid": endpoint.pid,
        "fd": endpoint.userfaultfd,
        "protect": endpoint.write_protect,
        "skip_zeros": endpoint.skip_zeros,
    }


def describe(endpoint: Source | Sink, address: int) -> str:
    if isinstance(endpoint, FileBytes):
        return f"a file of the job at offset {address}"
    return f"the memory of process {endpoint.pid} at {address:#x}"
