"""A pool of processes, a lock, a shared counter and a manager. The argument is the start method."""

import multiprocessing
import sys

import check


def remember(shared):
    global counter
    counter = shared


def work(number):
    with counter.get_lock():
        counter.value += 1
    return sum(range(number * 5000))


if __name__ == "__main__":
    context = multiprocessing.get_context(sys.argv[1])
    counter = context.Value("q")
    with context.Manager() as manager, context.Pool(3, remember, (counter,)) as pool:
        seen = manager.list()
        for step in check.steps():
            assert pool.map(work, range(20), 1) == [n * 5000 * (n * 5000 - 1) // 2 for n in range(20)]
            seen.append(step)
        assert counter.value == 20 * step
        assert list(seen) == list(range(1, step + 1))
    check.passed()
