"""The benchmark: `python -m bench` measures, `python -m bench.report` draws. See docs/benchmarks.md."""
