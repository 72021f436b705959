"""Small whole numbers multiply exactly, so one wrong vector register in a BLAS thread shows."""

import os

import check
import numpy

random = numpy.random.default_rng()
a, b = random.integers(-9, 9, (2, 700, 700))
probe = random.integers(1, 9, 700)
total = numpy.zeros((700, 700))
for step in check.steps():
    total += a.astype(float) @ b.astype(float)
    assert (total.astype(int) @ probe == step * (a @ (b @ probe))).all()
assert len(os.listdir("/proc/self/task")) > 1
check.passed()
