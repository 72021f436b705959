import h5py
import numpy
from rounds import rounds

with h5py.File("series.h5", "w") as file:
    frames = file.create_dataset("frames", (0, 5000), "f8", maxshape=(None, 5000), compression="gzip")
    sums = file.create_dataset("sums", data=numpy.zeros(600_000))
    for number in rounds():
        frames.resize(number, axis=0)
        frames[-1] = numpy.random.default_rng(number).random(5000)
        start = number % 120 * 5000
        sums[start : start + 5000] += frames[number // 2]
        file.create_group(f"round {number}").attrs["sum"] = sums[:5000].sum()
        if number % 3 == 0:
            file.flush()
        with h5py.File("reopened.h5", "a") as other:
            other[str(number)] = frames[-1, :10]
