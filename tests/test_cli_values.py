"""What people type, and what they read."""

import os
import signal
import subprocess
from argparse import ArgumentTypeError

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpp_user import text
from wpp_user.cli import arguments, run, trigger, values
from wpp_user.errors import UsageError
from wpp_user.foreground import Settings
from wpp_user.options import Options

seeded = settings(derandomize=True, database=None, deadline=None)


@pytest.mark.parametrize(
    ("parse", "typed", "value"),
    [
        (values.time, "100ms", 0.1),
        (values.time, "1.5s", 1.5),
        (values.time, "2 min", 120),
        (values.time, "1h30m", 5400),
        (values.time, ".5 Seconds", 0.5),
        (values.size, "4G", 4 << 30),
        (values.size, "4GiB", 4 << 30),
        (values.size, "4 GB", 4 * 10**9),
        (values.size, "1.5k", 1536),
        (values.signal_number, "sigusr1", signal.SIGUSR1),
        (values.signal_number, "RTMIN+1", signal.SIGRTMIN + 1),
        (values.signal_numbers, "TERM, 1,TERM", (15, 1)),
        (values.signal_numbers, "none", ()),
    ],
)
def test_values_are_read_as_typed(parse, typed, value):
    assert parse(typed) == value


@pytest.mark.parametrize(
    ("parse", "wrong"),
    [
        (
            values.time,
            ["", "5", "1.5", "-1s", "s", "1,5s", "1h30", "nan s", "1e3s", "5 GiB", "9" * 400 + "s"],
        ),
        (values.size, ["", "4", "4X", "-4G", "4s"]),
        (values.count, ["0", "-1", "1.5", "²"]),
        (values.signal_number, ["", "0", "99", "FOO", "RTMIN-20", "RTMAX+1", "_IGN"]),
    ],
)
def test_doubtful_values_are_refused(parse, wrong):
    for typed in wrong:
        with pytest.raises(ArgumentTypeError):
            parse(typed)


@seeded
@given(st.text("0123456789.+-, msihdGBRTMINİµ٣²", max_size=8))
def test_no_text_breaks_a_parser(typed):
    for parse in (values.time, values.size, values.count, values.signal_number):
        try:
            assert parse(typed) >= 0
        except ArgumentTypeError as error:
            assert str(error).isprintable()


@settings(seeded, max_examples=15)
@given(st.lists(st.binary(max_size=6) | st.text("a '\\$é\n", max_size=6).map(str.encode), min_size=10))
def test_a_quoted_word_means_the_same_to_a_shell(words):
    words = [word.replace(b"\0", b"") for word in words]
    line = " ".join(map(text.quoted, words))
    assert line.isprintable()
    printed = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}"], capture_output=True, check=True).stdout
    assert printed.split(b"\0")[:-1] == words


def test_figures_read_well():
    assert [text.size(n) for n in (0, 1023, 1024, 1000 << 20)] == ["0 B", "1023 B", "1 KiB", "1000 MiB"]
    times = (0.0123, 0.5, 90, 7200, 2000 * 86400)
    assert list(map(text.duration, times)) == ["12.3 ms", "500 ms", "90 s", "2 h", "2000 d"]
    assert text.shown("\x1b[2J\ud800") == "\\x1b[2J\\ud800"
    assert text.shown(os.fsdecode(b"\xff")) == "\\xff"


def test_every_option_of_a_job_has_a_flag_and_a_keyword():
    assert set(Settings.__annotations__) == {*Options.__struct_fields__, "device", "changed_files"}
    assert {action.dest for action in run.parser()._actions} >= set(Settings.__annotations__)
    assert arguments.settings(run.parser().parse_args(["true"])) == {}


@seeded
@given(
    st.lists(
        st.sampled_from(["--store", "--name", "--all", "persist", "snapshot", "x", "-q", ""]), max_size=3
    )
)
def test_the_short_way_reads_a_trigger_as_argparse_does(words):
    try:
        quick = vars(trigger._parse(words))
    except UsageError:
        return
    assert quick == vars(trigger.parser().parse_args(words))
