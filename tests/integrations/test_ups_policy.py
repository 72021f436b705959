"""What the jobs are told for each course of events, and how a server's answers are read."""

import socket
import threading

import pytest

from wpp_user.errors import UsageError
from wpp_user.integrations.nut import Address, Client, NoReading, Reading
from wpp_user.integrations.ups import Limits, Order, Policy

LETTERS = {Order.HURRY: "H", Order.RELAX: "R", Order.SNAPSHOT: "S", Order.PERSIST: "P"}


# Events are ten seconds apart. One is a status with perhaps a runtime, or nothing for silence.
@pytest.mark.parametrize(
    ("events", "orders"),
    [
        ("OL,OL,OL,OB,OL", "R,,,HS,R"),
        ("OB,OB,OB,OB LB", "HS,,H,P"),
        ("OB LB,OB LB,OB LB,OL LB", "P,,P,R"),
        ("OL,FSD OL", "R,P"),
        ("OL 10,OB 61,OB 60", "R,HS,P"),
        ("OB CAL,OB CAL LB 5,OL", "HS,,R"),
        (",,,OL,,,", ",,,R,,,"),
        ("OB,,OB,,,,,", "HS,,H,,P,,,"),
        ("OB,,,OL", "HS,,P,R"),
    ],
)
def test_orders(events, orders):
    policy, given = Policy(Limits(min_runtime=60), print), []
    for step, words in enumerate(event.split() for event in events.split(",")):
        runtime = float(words.pop()) if words and words[-1].isdigit() else None
        reading = Reading(frozenset(words), runtime)
        result = policy.on_reading(reading, 10 * step) if words else policy.on_silence(10 * step)
        given.append("".join(LETTERS[order] for order in result))
    assert ",".join(given) == orders


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("ups", ("ups", "localhost", 3493)),
        ("my-ups.2@nas.example", ("my-ups.2", "nas.example", 3493)),
        ("ups@[::1]:99", ("ups", "::1", 99)),
    ],
)
def test_addresses(text, address):
    assert Address.parse(text) == address == Address.parse(str(Address.parse(text)))


@pytest.mark.parametrize(
    "text", ["", "@host", "ups@", "ups@::1", "u@h:0", "u@h:65536", "u@a..b", "u\nFSD u@h"]
)
def test_bad_addresses(text):
    with pytest.raises(UsageError, match="names no UPS"):
        Address.parse(text)


def read_from(*replies):
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with server.accept()[0] as connection:
                for reply in replies:
                    connection.recv(100)
                    connection.sendall(reply)

        threading.Thread(target=serve, daemon=True).start()
        return Client(Address("u", *server.getsockname()), 60).read()


@pytest.mark.parametrize(
    ("reply", "runtime"),
    [
        (b'VAR u battery.runtime "90.50"\r\n', 90.5),
        (b"ERR VAR-NOT-SUPPORTED\n", None),
        (b'VAR u battery.runtime "-1"\n', None),
        (b'VAR u battery.runtime "nan"\n', None),
        (b'VAR u battery.runtime "soon"\n', None),
        (b"", None),
    ],
)
def test_the_status_counts_with_or_without_a_runtime(reply, runtime):
    assert read_from(b'VAR u ups.status "OB LB"\n', reply) == ({"OB", "LB"}, runtime)


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        (b"ERR DATA-STALE\n", "its data is stale"),
        (b"ERR ACCESS-DENIED more\n", "answers ACCESS-DENIED"),
        (b'VAR u ups.status "WAIT"\n', "says neither"),
        (b"SSH-2.0 \x1b[2J\xff\n", r"does not speak NUT's protocol.*\\x1b"),
        (b"", "closed the connection"),
    ],
)
def test_what_is_no_reading(reply, complaint):
    with pytest.raises(NoReading, match=complaint):
        read_from(reply)
