import joblib
import numpy
from rounds import rounds


def add(source, sink, row):
    assert isinstance(source, numpy.memmap)
    sink[row] += source[row]


sums = numpy.memmap("sums", "f8", "w+", shape=(4, 50_000))
with joblib.Parallel(n_jobs=2) as parallel:
    for number in rounds():
        source = numpy.random.default_rng(number).random(sums.shape)
        parallel(joblib.delayed(add)(source, sums, row) for row in range(4))
        joblib.dump(sums[:, :10].copy(), f"round-{number % 5}.pickle")
