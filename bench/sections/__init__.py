"""The benchmark sections. Each is a generator of `Measurement` objects; see `bench.run`."""
