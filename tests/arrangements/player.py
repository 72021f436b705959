"""The job: builds an arrangement from a list of steps, waits, and then prints all that it can observe.

A step is a method of Arrangement with its arguments. One that fails is skipped, so any list is valid.
"""

import ctypes
import json
import os
import select
import socket
import struct
import sys
import time
import tty
from contextlib import suppress

import probe
from probe import LISTENERS, Item, as_socket

TYPES = {"stream": socket.SOCK_STREAM, "dgram": socket.SOCK_DGRAM, "seqpacket": socket.SOCK_SEQPACKET}
libc = ctypes.CDLL(None)


def inet_socket(type, host, options):
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, type | socket.SOCK_NONBLOCK)
    if type == socket.SOCK_STREAM:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for name in options:
        with suppress(OSError):
            sock.setsockopt(*probe.OPTIONS[name], 1)
    return sock


def unix_socket(type, name):
    sock = socket.socket(socket.AF_UNIX, TYPES.get(type, type) | socket.SOCK_NONBLOCK)
    if name:
        sock.bind({"@": "\0", "/": os.getcwd() + "/"}.get(name[0], name[0]) + name[1:])
    return sock


class Arrangement:
    def __init__(self):
        self.items = []
        self.count = 0
        self.children = []
        self.given_away, self.couriers = set(), set()  # Inodes.
        self.test = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.test.connect("\0test")

    def add(self, kind, fd, outside=False):
        fd = fd if isinstance(fd, int) else fd.detach()
        self.count += 1
        self.items.append(Item(f"{kind} {self.count}", kind, fd, outside))
        return self.items[-1]

    def pick(self, index, *kinds):
        """Counted from the newest."""
        fitting = [item for item in self.items if item.kind in kinds or not kinds]
        if not fitting:
            raise OSError
        return fitting[-1 - index % len(fitting)]

    def ask_test(self, *request):
        self.test.send(json.dumps(request).encode())
        if not json.loads(self.test.recv(99)):
            raise OSError

    # Sockets

    def tcp(self, host, port, options, listens):
        sock = inet_socket(socket.SOCK_STREAM, host, options)
        sock.bind((host, port))
        if listens:
            sock.listen(64)
        self.add("tcp listener" if listens else "tcp idle", sock)

    def unix_listener(self, type, name):
        sock = unix_socket(type, name)
        sock.listen(64)
        self.add("unix listener", sock)

    def connect(self, index, source, options, accepts):
        """`source` chooses what the client binds to, if anything."""
        listener = self.pick(index, *LISTENERS)
        family, type, address = probe.way_to(listener.fd, source)
        if family == socket.AF_UNIX:
            sock = unix_socket(type, {1: f"client{self.count}", 2: f"@client{self.count}"}.get(source))
        else:
            sock = inet_socket(type, address[0], options)
            if source >= 4:
                sock.bind((address[0], [0, 5001, 5002][source - 4]))
            if sock.getsockname()[:2] == address:
                raise OSError
        probe.connect(sock, address)
        self.add("unix" if family == socket.AF_UNIX else "tcp", sock)
        if accepts:
            self.accept(listener)

    def accept(self, listener):
        for kind, sock, own in probe.accept_in_order(self.items, [listener.kind]):
            self.add(kind, sock, outside=not own)

    def outside_client(self, index, says, then, accepts):
        listener = self.pick(index, *LISTENERS)
        self.ask_test("connect", *probe.way_to(listener.fd, 0), says, then)
        if accepts:
            self.accept(listener)

    def outside_server(self, port, options, then):
        sock = inet_socket(socket.SOCK_STREAM, "127.0.0.1", options)
        sock.bind(("127.0.0.1", port))
        probe.connect(sock, ("127.0.0.1", probe.TEST_PORT))
        self.add("tcp", sock, outside=True)
        self.ask_test("accept", then)

    def udp(self, host, port, options):
        sock = inet_socket(socket.SOCK_DGRAM, host, options)
        sock.bind((host, port))
        self.add("udp", sock)

    def unix_dgram(self, name):
        self.add("unix dgram", unix_socket("dgram", name))

    def pair(self, type):
        for sock in socket.socketpair(socket.AF_UNIX, TYPES[type] | socket.SOCK_NONBLOCK):
            self.add("unix dgram" if type == "dgram" else "unix", sock)

    def aim(self, index, target, connects):
        """Connects a datagram socket to another, or sends it a datagram."""
        sender = self.pick(index, "udp", "unix dgram")
        address = probe.way_to(self.pick(target, sender.kind).fd, 0)[2]
        with as_socket(sender.fd) as sock:
            if sock.family == socket.AF_INET6 and ":" not in address[0]:
                address = ("::ffff:" + address[0], address[1])
            if connects:
                sock.connect(address)
            else:
                sock.sendto(sender.name.encode(), socket.MSG_DONTWAIT, address)

    def shutdown(self, index, how):
        with as_socket(self.pick(index, "tcp", "unix", "udp", "unix dgram").fd) as sock:
            sock.shutdown(how)

    def option(self, index, name, value):
        with as_socket(self.pick(index, "tcp", "tcp listener", "tcp idle", "udp").fd) as sock:
            sock.setsockopt(*probe.OPTIONS[name], value)

    def send_descriptor(self, index, via, keeps):
        item, carrier = self.pick(index), self.pick(via, "unix", "unix dgram")
        if os.fstat(item.fd).st_ino in self.couriers:
            return
        # A Unix socket that ends up in its own queue would be closed whenever the kernel collects garbage.
        if item.kind.startswith("unix"):
            self.pair("stream")
            self.couriers.update(os.fstat(one.fd).st_ino for one in self.items[-2:])
            carrier, index = self.items[-1], self.items[::-1].index(item)
        if not carrier.outside:
            with as_socket(carrier.fd) as sock:
                label = f"<{item.kind}|{item.outside:d}>".encode()
                rights = socket.SOL_SOCKET, socket.SCM_RIGHTS, struct.pack("i", item.fd)
                sock.sendmsg([label], [rights], socket.MSG_DONTWAIT)
            self.given_away.add(os.fstat(item.fd).st_ino)
            if not keeps:
                self.close(index)

    # Names

    def unlink(self, name):
        os.unlink(name)

    def rename(self, name, new):
        os.rename(name, new)

    # Other kinds

    def pipe(self, packets):
        for fd in os.pipe2(os.O_NONBLOCK | os.O_DIRECT * packets):
            self.add("pipe", fd)

    def fifo(self, name, access):
        with suppress(FileExistsError):
            os.mkfifo(name)
        self.add("pipe", os.open(name, access | os.O_NONBLOCK))

    def eventfd(self, count, semaphore):
        self.add("eventfd", os.eventfd(count, os.EFD_NONBLOCK | os.EFD_SEMAPHORE * semaphore))

    def timerfd(self, due):
        fd = self.add("timerfd", libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK)).fd
        libc.timerfd_settime(fd, 0, struct.pack("4q", 0, 0, 0 if due else 9999, 1), None)
        select.select([fd] * due, [], [], None if due else 0)

    def pty(self):
        ends = os.openpty()
        tty.setraw(ends[1])
        for fd in ends:
            os.set_blocking(fd, False)
            self.add("pty", fd)

    def epoll(self):
        self.add("epoll", libc.epoll_create1(0))

    def watch(self, index, target, events):
        epoll, item = self.pick(index, "epoll"), self.pick(target)
        if not item.outside and item.kind not in (*LISTENERS, "udp", "pty"):  # Their events vary.
            libc.epoll_ctl(epoll.fd, 1, item.fd, struct.pack("=IQ", events, int(item.name.split()[-1])))

    # Any kind

    def write(self, index, size):
        item = self.pick(index, "tcp", "unix", "udp", "unix dgram", "pipe", "pty", "eventfd")
        probe.write(item, (item.name.encode() * size)[: min(size, 500) if item.kind == "pty" else size])

    def read(self, index):
        item = self.pick(index, "tcp", "pipe", "pty", "eventfd", "timerfd", "epoll")
        probe.read_once(item, 3)

    def close(self, index):
        item = self.pick(index)
        if item.kind == "tcp listener":  # Which one of several on a port has a connection is left to chance.
            if os.fstat(item.fd).st_ino in self.given_away:
                return
            ports = [probe.names(one)[0][1] for one in self.items if one.kind == item.kind]
            if ports.count(probe.names(item)[0][1]) > 1:
                self.accept(item)
        self.items.remove(item)
        os.close(item.fd)

    def close_listener(self, index):
        self.close(self.items[::-1].index(self.pick(index, *LISTENERS)))

    def dup(self, index, inheritable):
        item = self.pick(index)
        os.set_inheritable(self.add(item.kind, os.dup(item.fd), item.outside).fd, inheritable)

    def fork(self, kept):
        """The child keeps every `kept`-th descriptor, and hands them back when it is asked."""
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        held = self.items[::kept]
        self.given_away.update(os.fstat(item.fd).st_ino for item in held)
        if os.fork():
            self.children.append((ours, held))
            return
        for fd in map(int, os.listdir("/proc/self/fd")):
            if fd > 2 and fd not in (theirs.fileno(), *(item.fd for item in held)):
                with suppress(OSError):
                    os.close(fd)
        theirs.send(b".")
        if theirs.recv(1):
            socket.send_fds(theirs, [b"."], [item.fd for item in held])
        os._exit(0)

    def collect_children(self):
        for channel, held in self.children:
            channel.send(b".")
            fds = socket.recv_fds(channel, 1, len(held))[1]
            self.items += [
                item._replace(name=f"child's {item.name}", fd=fd) for item, fd in zip(held, fds, strict=True)
            ]
            os.wait()


def main():
    nonce, arrangement = os.urandom(8).hex(), Arrangement()
    steps = json.loads(sys.argv[1])
    for name, *arguments in steps:
        with suppress(OSError):
            getattr(arrangement, name)(*arguments)
        if name == "fork":
            arrangement.children[-1][0].recv(1)
    arrangement.test.close()
    fingerprints = {item.name: probe.fingerprint(item) for item in arrangement.items}
    print("ready", nonce, flush=True)
    while not os.path.exists("go"):
        time.sleep(0.005)
    arrangement.collect_children()
    for line in probe.observe(arrangement.items, fingerprints, sum(step[0] == "tcp" for step in steps)):
        print("seen", *line)
    print("passed", nonce)


main()
