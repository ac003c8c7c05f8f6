"""Problem generators and solver-independent checks, shared by the tests and the benchmarks."""
