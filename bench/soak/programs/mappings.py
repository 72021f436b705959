"""Maps, grows, drops and shares memory between subprocesses, and hashes all that it reads there."""

import hashlib
import mmap
import os
import random
import subprocess
import threading

PAGE = mmap.PAGESIZE
INPUTS = ["/usr/bin/seq", "/usr/bin/md5sum", "/usr/bin/sort"]

chance = random.Random(1)
digest = hashlib.md5()
shared = mmap.mmap(-1, 8 * PAGE)
areas = []


def new_area():
    if chance.random() < 0.5:
        area = mmap.mmap(-1, chance.randrange(2, 60) * PAGE, mmap.MAP_PRIVATE)
        area.write(chance.randbytes(len(area)))
        area.resize(len(area) + chance.randrange(40) * PAGE)
        return area
    with open(chance.choice(INPUTS), "rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)


def change_in_child(area):
    if (child := os.fork()) == 0:
        shared[:PAGE] = hashlib.shake_128(area[:] + shared[:]).digest(PAGE)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


for step in range(12):
    areas.append(new_area())
    area = chance.choice(areas)
    area[PAGE : PAGE + 100] = chance.randbytes(100)
    chance.choice(areas).madvise(mmap.MADV_DONTNEED, PAGE, PAGE)
    if step % 4 == 0:
        change_in_child(area)
    reader = threading.Thread(target=digest.update, args=[chance.choice(areas)])
    reader.start()
    output = subprocess.run(["md5sum"], input=area[:], stdout=subprocess.PIPE, check=True).stdout
    reader.join()
    digest.update(output + shared[:])
    if len(areas) > 4:
        with areas.pop(chance.randrange(len(areas))) as oldest:
            digest.update(oldest)
print(digest.hexdigest())
