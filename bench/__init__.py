"""Benchmarks, the stress test and the fuzzer. The problem generators are in `tests.support`."""
