"""The tests of bvi. There is a directory for each package of `src/bvi`."""
