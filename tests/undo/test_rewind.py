"""What a rewind puts back, what it keeps, and what it leaves alone."""

import os
import stat

import pytest

from tests.support import USER, wait_for
from tests.undo.scripted import Scripted
from tests.undo.trees import describe
from wpp_user.undo import entries, log

OLD_FILES = """
    os.makedirs("d/e"); os.mkdir("empty"); os.symlink("a", "link"); os.mkfifo("fifo")
    for name in ("a", "b", "d/c", "d/e/f"):
        Path(name).write_text(name * 1000)
    os.link("b", "d/twin"); os.setxattr("a", "user.old", b"1"); os.utime("a", (1e9, 1e9))
    Path("large").write_bytes(os.urandom(6 << 20))
"""
CHANGES = {
    "names": """
        shutil.rmtree("d"); os.unlink("link"); os.unlink("fifo"); os.rename("a", "d"); os.rmdir("empty")
        os.symlink("d", "empty"); os.mkfifo("a"); socket.socket(socket.AF_UNIX).bind("link")
    """,
    "moves": """
        os.rename("d", "g"); Path("g/c").write_text("new"); os.mkdir("d"); os.rename("g/e", "d/e")
        os.rename("b", "d/e/f"); os.link("a", "b"); os.unlink("a"); os.rename("g", "empty")
    """,
    "closed modes": """
        os.makedirs("new/inner"); Path("new/inner/x").write_text("x"); Path("d/c").write_text("new")
        for name in ("new/inner/x", "new/inner", "new", "d/c", "d/e", "d", "a"):
            os.chmod(name, 0)
    """,
    "attributes": """
        os.removexattr("a", "user.old"); os.setxattr("d", "user.new", b"2"); os.utime("a")
        os.fchmod(os.open("b", os.O_RDONLY), 0o4711)
    """,
    "ways round appending": """
        fd = os.open("a", os.O_RDWR | os.O_APPEND); mmap.mmap(fd, 0)[500] = 0
        fd = os.open("b", os.O_WRONLY | os.O_APPEND); fcntl.fcntl(fd, fcntl.F_SETFL, 0)
        os.pwrite(fd, b"#", 500)
        fd = os.open("d/c", os.O_WRONLY | os.O_APPEND); os.unlink("d/c"); os.ftruncate(fd, 5)
    """,
    "roundabout paths": """
        fd = os.open("a", os.O_RDONLY); open(f"/dev/fd/{fd}", "w").write("new")
        open(f"/proc/{os.getpid()}/cwd/d/e/../c", "w").write("new")
        os.symlink("d/e/target", "dangling"); open("dangling", "w").write("new")
        os.unlink("f", dir_fd=os.open("d/e", os.O_PATH)); open(b"\\xff\\n", "w")
    """,
    "large": """
        with open("large", "r+b") as file:
            file.seek(3 << 20); file.write(b"new"); file.truncate(4 << 20)
    """,
}


def times(top):
    return {path: path.lstat().st_mtime_ns for path in top.rglob("*") if stat.S_ISREG(path.lstat().st_mode)}


@pytest.mark.parametrize("change", CHANGES)
def test_every_change_goes_back(script, change):
    script.start(OLD_FILES)
    before = describe(script.dir), times(script.dir), (script.dir / "a").stat().st_ino
    script.crash_after(CHANGES[change])
    assert "rewound" in script.resume()
    assert (describe(script.dir), times(script.dir), (script.dir / "a").stat().st_ino) == before


def test_what_is_lost_is_set_aside_and_counted(script):
    script.start("""Path("a").write_text("old"); out = open("out", "w", buffering=1); out.write("1\\n")""")
    script.crash_after("""Path("a").write_text("newer"); Path("b").write_text("made"); out.write("2\\n")""")
    assert (
        "rewound 3 files that the job had changed since the save; 11 B from 3 files set aside"
        in script.resume()
    )
    assert script.set_aside() == {"a": b"newer", "b": b"made", "out.from-2": b"2\n"}


def test_the_job_cannot_see_that_it_is_recorded(script):
    script.start(OLD_FILES)
    script.job.snapshot()
    script.do("""
        os.unlink("d/twin"); assert os.stat("b").st_nlink == 1
        os.rename("a", "moved"); assert os.stat("moved").st_nlink == 1
        try: os.rename("moved", "d")
        except IsADirectoryError: pass
        try: os.rename("d", "moved")
        except NotADirectoryError: assert os.stat("moved").st_nlink == 1
        held = open("d/c", "r+"); os.unlink("d/c")
    """)
    script.job.persist()
    script.resume()
    script.do("assert held.read(3) == 'd/c' and not os.fstat(held.fileno()).st_nlink")


def test_each_kept_generation_can_be_had(script):
    script.start("big = open('big', 'w+b', buffering=0); big.write(bytes(5 << 20))", ["--keep", "4"])
    trees = {}
    for number in (1, 2, 3):
        script.do(f"os.pwrite(big.fileno(), b'{number}', {number} << 20); Path('f{number}').touch()")
        trees[number] = describe(script.dir)
        script.job.snapshot() if number != 2 else (script.job.persist(), script.resume())
    script.do("big.truncate(10); os.unlink('f1')")
    for number in (3, 2, 1):
        script.job.kill()
        script.resume("--generation", number)
        assert describe(script.dir) == trees[number]
    script.job.kill()
    assert "since an earlier one has been restored" in script.refusal("--generation", 3)


def test_files_of_others_stay(script):
    script.start()
    script.job.snapshot()
    script.do("os.mkdir('shared'); Path('shared/own').touch(); Path('own').touch()")
    script.do("Path('lock').touch(); os.unlink('lock')")
    for name in ("shared/theirs", "theirs", "lock"):
        script.write_as_stranger(name, "theirs")
    wait_for(lambda: b"vacated" in (script.job.store / "undo/1.log").read_bytes(), "the look at the names")
    script.job.kill()
    assert "shared after the save. That stays" in script.resume()
    assert sorted(describe(script.dir)) == ["lock", "shared", "shared/theirs", "theirs"]


@pytest.mark.parametrize("when", ["while it runs", "after the crash"])
@pytest.mark.parametrize("name", ["held", "opened", "made"])
def test_a_file_that_another_program_has_changed_too_is_refused(script, name, when):
    script.start("held = open('held', 'w+', buffering=1); Path('opened').write_text('old')")
    script.job.snapshot()
    script.do("held.write('new\\n'); Path('opened').write_text('new'); Path('made').write_text('new')")
    if when == "after the crash":
        script.job.kill()
    script.write_as_stranger(name, "theirs")
    if when == "while it runs":
        wait_for(lambda: b"foreign" in (script.job.store / "undo/1.log").read_bytes(), "wpp to notice")
        script.job.kill()
    before = describe(script.dir)
    assert f"another program has changed {script.dir / name}," in script.refusal("--changed-files", "rewind")
    assert describe(script.dir) == before
    (script.dir / name).rename(script.job.root / "theirs")
    script.resume()
    assert (sorted(os.listdir(script.dir)), script.read("held"), script.read("opened")) == (
        ["held", "opened"],
        "",
        "old",
    )


def test_a_log_that_another_program_keeps_open_is_not_cut(script):
    script.start("log = open('log', 'a', buffering=1)")
    other = script.job.spawn("sh", "-c", "exec >>log; echo theirs; exec sleep 600")
    wait_for(lambda: script.read("log"), "the other program")
    script.job.snapshot()
    script.do("log.write('own\\n')")
    wait_for(lambda: b"foreign" in (script.job.store / "undo/1.log").read_bytes(), "wpp to notice")
    script.job.kill()
    assert other.poll() is None
    assert "another program has changed" in script.refusal("--changed-files", "rewind")


def test_names_whose_steps_a_power_cut_has_lost(script):
    script.start()
    script.job.snapshot()
    script.do("os.makedirs('new/inner'); Path('new/inner/file').write_text('new')")
    script.job.kill()
    path = bytes(script.job.store / "undo/1.log")
    header, *rest = log.read(path).entries
    header.boot = b"an earlier boot"
    durable = log.Log(path, 1, header)
    for entry in rest[: [type(entry) for entry in rest].index(entries.Unflushed) + 1]:
        durable.append(entry)
    durable.close()
    script.resume()
    assert (describe(script.dir), script.set_aside()) == ({}, {"file": b"new"})


@pytest.mark.parametrize("part", ["log", "copy"])
def test_a_damaged_record_is_refused(script, part):
    script.start("Path('a').write_bytes(os.urandom(1 << 20))")
    script.crash_after("Path('a').write_text('new'); Path('b').touch(); Path('c').touch()")
    (path,) = (script.job.store / "undo").glob("1.log" if part == "log" else "file-*")
    with open(path, "r+b") as file:
        file.seek(at := path.read_bytes().index(b"changed") if part == "log" else 5000)
        file.write(bytes([path.read_bytes()[at] ^ 1]))
    assert "is damaged" in script.refusal()
    assert script.read("a") == "new"


@pytest.mark.root
def test_root_rewinds_with_the_rights_of_the_job(job):
    script, secret = Scripted(job), job.root / "closed"
    secret.mkdir(0o700)
    (secret / "x").write_text("secret")
    USER.own(job.dir)
    script.start(
        f"os.setgroups([]); os.setgid({USER.gid}); os.setuid({USER.uid}); Path('old').write_text('old')"
    )
    script.crash_after(f"""
        os.mkdir("d"); Path("d/x").touch(); shutil.rmtree("d"); os.symlink("{secret}", "d")
        os.unlink("old"); os.mkdir("e")
    """)
    script.resume()
    assert (secret / "x").read_text() == "secret"
    assert os.listdir(job.dir) == ["old"] and (job.dir / "old").stat().st_uid == USER.uid


@pytest.mark.parametrize("call", ["os.unlink('a')", "os.rename('a', 'c')", "os.rename('b', 'a')"])
@pytest.mark.parametrize("earlier", ["open('a', 'a').write('new')", "Path('a').write_text('new')"])
def test_a_last_call_that_a_power_cut_has_lost(script, earlier, call):
    script.start("Path('a').write_text('a'); Path('b').write_text('b')")
    before = describe(script.dir)
    script.job.snapshot()
    script.do(earlier)
    # The disk holds the files as they were before the call, and the log as it was after it.
    on_disk = {name: script.job.root / name for name in "ab"}
    script.do(call)
    script.job.kill()
    for path in [*script.dir.iterdir(), *(script.job.store / "undo").glob("file-*")]:
        path.rename(on_disk["b" if path.read_text() == "b" else "a"])
    for name, path in on_disk.items():
        path.rename(script.dir / name)
    os.utime(script.job.store / "lock")
    script.resume("--changed-files", "rewind")
    assert describe(script.dir) == before


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_removal_that_failed_leaves_no_second_name_after_a_power_cut(script, saved_again):
    job = script.job
    script.start("Path('a').write_text('old')")
    job.snapshot()
    script.do("import contextlib\nwith contextlib.suppress(NotADirectoryError): os.rmdir('a')")
    script.do("Path('later').touch()")
    if saved_again:
        job.snapshot()
    job.kill()
    logged = log.read(bytes(job.store / "undo/1.log")).entries
    (removal,) = (entry for entry in logged if isinstance(entry, entries.Removed))
    # The cut has kept the log, and lost the unlink that followed the failed call.
    os.link(job.dir / "a", job.store / "undo" / os.fsdecode(removal.kept))
    script.resume()
    script.do("assert os.stat('a').st_nlink == 1")
    assert script.read("a") == "old"
