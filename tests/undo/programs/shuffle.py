"""shuffle.py SEED STEPS PAUSE: processes that do seeded things to the files under ./tree.

Each has directories of its own, and names of its own in a shared one. What it does next depends on what it
finds there, so a file that is wrong after a rewind changes all that follows.
"""

import ctypes
import errno
import mmap
import os
import random
import socket
import stat
import sys
import time
import zlib

SIZES = [0, 1, 100, 5000, 70_000, 300_000]
RENAME_EXCHANGE, AT_FDCWD = 2, -100
libc = ctypes.CDLL(None, use_errno=True)


class Worker:
    def __init__(self, seed, number):
        self.random, self.top, self.prefix = random.Random(f"{seed} {number}"), f"tree/{number}", f"{number}-"
        self.open, self.maps, self.sum = [], [], 0
        os.mkdir(self.top)
        self.large = os.open(f"tree/large-{number}", os.O_RDWR | os.O_CREAT, 0o600)
        os.write(self.large, self.random.randbytes(5 << 20 if number == 0 else 10))

    def names(self, kind=None):
        found = [
            f"tree/shared/{name}"
            for name in sorted(os.listdir("tree/shared"))
            if name.startswith(self.prefix)
        ]
        waiting = [self.top, *(path for path in found if stat.S_ISDIR(os.lstat(path).st_mode))]
        for directory in waiting:
            for name in sorted(os.listdir(directory)):
                found.append(path := f"{directory}/{name}")
                waiting += [path] * stat.S_ISDIR(os.lstat(path).st_mode)
        return [path for path in found if kind is None or kind(os.lstat(path).st_mode)]

    def old(self, kind=stat.S_ISREG):
        return self.random.choice(self.names(kind))

    def new(self):
        directory = self.random.choice([self.top, "tree/shared", *self.names(stat.S_ISDIR)[:6]])
        return f"{directory}/{self.prefix}{self.random.randrange(4)}"

    def data(self):
        return self.random.randbytes(self.random.choice(SIZES)) + b"%d" % self.sum

    def write(self, path, flags):
        fd = os.open(path, flags | os.O_NONBLOCK | os.O_NOFOLLOW, 0o644)
        os.write(fd, self.data())
        os.close(fd)

    def do_create(self):
        self.write(self.new(), os.O_WRONLY | os.O_CREAT | self.random.choice([os.O_EXCL, os.O_TRUNC]))

    do_create_more = do_create

    def do_overwrite(self):
        self.write(self.old(), os.O_WRONLY)

    def do_append(self):
        self.write(self.old(), os.O_WRONLY | os.O_APPEND)

    def do_truncate(self):
        os.truncate(self.old(), self.random.choice(SIZES))

    def do_hold(self):
        flags = self.random.choice(
            [os.O_RDWR, os.O_WRONLY, os.O_WRONLY | os.O_APPEND, os.O_RDWR | os.O_APPEND]
        )
        path = self.old()
        # A file whose open name is gone, while another is left, is hard to find again at a save.
        if os.lstat(path).st_nlink == 1:
            self.open.append(os.open(path, flags))
        if len(self.open) > 3:
            os.close(self.open.pop(0))

    def do_write_held(self):
        os.write(self.random.choice(self.open), self.data())

    def do_cut_held(self):
        os.ftruncate(self.random.choice(self.open), self.random.choice(SIZES[:4]))

    def do_map(self):
        with open(self.old(), "r+b") as file:
            if os.fstat(file.fileno()).st_size:
                with mmap.mmap(file.fileno(), 0) as view:
                    view[self.random.randrange(len(view))] ^= 0x55

    def do_large(self):
        self.maps = self.maps or [mmap.mmap(self.large, 0)]
        at = self.random.randrange(len(self.maps[0]))
        self.maps[0][at] = (self.maps[0][at] + 1) % 256
        at = self.random.randrange(len(self.maps[0]))
        os.pwrite(self.large, bytes([(os.pread(self.large, 1, at)[0] + 1) % 256]), at)

    def do_rename(self):
        os.rename(self.old(None), self.new())

    def do_replace(self):
        self.write(scratch := f"{self.top}/scratch", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.rename(scratch, self.old())

    def do_exchange(self):
        one, other = self.old(None).encode(), self.old(None).encode()
        if libc.renameat2(AT_FDCWD, one, AT_FDCWD, other, RENAME_EXCHANGE):
            raise OSError(ctypes.get_errno(), "renameat2")

    def do_link(self):
        path = self.old()
        if not any(os.path.samestat(os.fstat(fd), os.stat(path)) for fd in self.open):
            os.link(path, self.new())

    def do_unlink(self):
        os.unlink(self.old(None))

    def do_mkdir(self):
        os.mkdir(self.new(), self.random.choice([0o700, 0o755]))

    def do_rmdir(self):
        path = self.old(stat.S_ISDIR)
        for name in reversed([name for name in self.names() if name.startswith(path + "/")]):
            (os.rmdir if stat.S_ISDIR(os.lstat(name).st_mode) else os.unlink)(name)
        os.rmdir(path)

    def do_symlink(self):
        os.symlink(f"nowhere-{self.sum % 100}", self.new())

    def do_special(self):
        if self.random.randrange(2):
            os.mkfifo(self.new())
        else:
            with socket.socket(socket.AF_UNIX) as sock:
                sock.bind(self.new()[:100].rstrip("/"))

    def do_chmod(self):
        path = self.old(lambda mode: not stat.S_ISLNK(mode))
        os.chmod(path, self.random.choice([0o700, 0o750, 0o755, 0o744]))

    def do_attribute(self):
        path, name = self.old(), f"user.{self.random.randrange(2)}"
        os.setxattr(path, name, b"%d" % self.sum) if self.random.randrange(3) else os.removexattr(path, name)

    def do_look(self):
        with open(self.old(), "rb") as file:
            self.sum = zlib.crc32(file.read(), self.sum)

    def run(self, steps, pause):
        actions = [getattr(self, name) for name in sorted(dir(self)) if name.startswith("do_")]
        history = []
        for _ in range(steps):
            history.append((action := self.random.choice(actions)).__name__)
            try:
                action()
            except OSError as error:
                assert error.errno not in (errno.ENOSPC, errno.EINTR, errno.ENOSYS), error
                self.sum = zlib.crc32(b"%d" % error.errno, self.sum)
                history[-1] += f" {error}"
            except IndexError:  # There is nothing of that kind yet.
                pass
            self.sum = zlib.crc32(" ".join(self.names()).encode(), self.sum)
            history[-1] += f" {self.sum}"
            if not os.path.exists("hurry"):
                time.sleep(pause)
        with open(f"tree/history-{self.prefix}", "x") as file:
            print(*history, sep="\n", file=file)


def main():
    seed, steps, pause = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
    os.makedirs("tree/shared")
    children = []
    for number in range(3):
        if not (child := os.fork()):
            Worker(seed, number).run(steps, pause)
            os._exit(0)
        children.append(child)
    nonce = os.urandom(8).hex()
    print("ready", nonce, flush=True)
    assert not any(os.waitpid(child, 0)[1] for child in children)
    while pause and not os.path.exists("go"):
        time.sleep(0.01)
    print("passed", nonce, flush=True)


main()
