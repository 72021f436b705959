"""Making a TCP connection between given addresses of this machine."""

from __future__ import annotations

import os
import select
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from wpp_user.errors import RestoreFailed
from wpp_user.linux.fds import readiness
from wpp_user.state.descriptors.sockets import option_names, ports
from wpp_user.state.descriptors.sockets.addresses import Address
from wpp_user.state.descriptors.sockets.handle import Socket, changed

_PATIENCE = 10


def wait(sock: Socket, event: int) -> None:
    if not readiness(sock.fileno(), event, _PATIENCE):
        raise RestoreFailed(
            "a TCP connection within this machine does not get through. Check that the loopback interface "
            "is up, that no firewall stops it, and that no other program shares the job's ports."
        )


def start_connecting(client: socket.socket, address: Address) -> None:
    target = address.plain
    if client.family != target.family:
        target = Address(f"::ffff:{target.host}", target.port)
    client.setblocking(False)
    with suppress(BlockingIOError):
        client.connect(target.raw)


def start_connecting_from(client: socket.socket, source: Address, address: Address) -> bool:
    """Lets connect take the port, which unlike bind shares it with other programs' connections.

    That needs Linux 6.3, a port that the kernel might have chosen, and that no socket is bound to it.
    """
    if not ports.is_ephemeral(source.port) or _source_for(address) != source.plain.host:
        return False
    option = option_names.IP["IP_LOCAL_PORT_RANGE"]
    try:
        before = client.getsockopt(*option, 4)
        client.setsockopt(*option, struct.pack("HH", source.port, source.port))
        try:
            start_connecting(client, address)
        finally:
            client.setsockopt(*option, before)
    except OSError:
        return False
    return True


def _source_for(address: Address) -> str:
    with socket.socket(address.plain.family, socket.SOCK_DGRAM) as probe:
        probe.connect_ex(address.plain.raw)
        return str(probe.getsockname()[0])


@contextmanager
def preferring(listener: Socket) -> Iterator[None]:
    """Of all listeners that share a port, this one gets the connections that this thread makes.

    Another program may have one of them. From Linux 6.2 the kernel prefers the one with the client's CPU.
    """
    with ExitStack() as undo:
        if listener.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT):
            cpus = os.sched_getaffinity(0)
            undo.enter_context(changed(listener, *option_names.GENERAL["SO_INCOMING_CPU"], min(cpus)))
            undo.callback(os.sched_setaffinity, 0, cpus)
            os.sched_setaffinity(0, {min(cpus)})
        yield


def accept(client: socket.socket, listener: socket.socket) -> socket.socket:
    """The other end of a connection that has been started."""
    source = Address.of(client.getsockname()).plain
    while True:
        wait(listener, select.POLLIN)
        accepted, peer = listener.accept()
        if Address.of(peer).plain == source:
            break
        ports.reset_on_close(accepted)
        accepted.close()
    wait(client, select.POLLOUT)
    # Only a second call completes a connect that did not wait.
    start_connecting(client, Address.of(listener.getsockname()))
    return accepted


def connect(client: socket.socket, listener: socket.socket) -> socket.socket:
    """Returns the other end."""
    with preferring(listener):
        start_connecting(client, Address.of(listener.getsockname()))
    return accept(client, listener)
