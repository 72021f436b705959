"""A real Redis on loopback, and enough of a client to fill and check it."""

import socket

from tests.support.waiting import free_port, wait_for


class RedisError(Exception):
    pass


class Redis:
    def __init__(self, port=None):
        self.port = port or free_port()

    def argv(self, *extra):
        address = ["--bind", "127.0.0.1", "--port", str(self.port)]
        return ["redis-server", *address, "--save", "", "--enable-debug-command", "yes", *extra]

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=120)

    def call(self, *words):
        """Send one command on a connection of its own, and return the reply."""
        encoded = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        request = b"*%d\r\n" % len(encoded) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in encoded)
        with self.connect() as connection, connection.makefile("rb") as replies:
            connection.sendall(request)
            return _read_reply(replies)

    def answers(self):
        try:
            return self.call("PING") == "PONG"
        except (ConnectionError, RedisError):
            return False

    def wait_until_up(self):
        wait_for(self.answers, f"Redis on port {self.port}")

    def fill(self, keys=10_000, size=1000):
        """Add values, one of them random so that no second run has the same digest. Return the digest."""
        self.call("DEBUG", "POPULATE", keys, "key", size)
        self.call("SET", "nonce", self.call("ACL", "GENPASS"))
        return self.digest()

    def digest(self):
        return self.call("DEBUG", "DIGEST")

    def info(self):
        return dict(line.split(":", 1) for line in self.call("INFO").splitlines() if ":" in line)


def _read_reply(replies):
    line = replies.readline()
    kind, text = line[:1], line[1:-2].decode()
    if not line:
        raise ConnectionResetError("Redis closed the connection")
    if kind == b"-":
        raise RedisError(text)
    if kind == b"+":
        return text
    number = int(text)
    if kind == b":":
        return number
    if number < 0:
        return None
    if kind == b"$":
        return replies.read(number + 2)[:-2].decode(errors="surrogateescape")
    return [_read_reply(replies) for _ in range(number)]
