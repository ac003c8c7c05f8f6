"""Coverage-guided fuzzing of one file reader with atheris.

Usage: python -m bench.fuzz TARGET [libFuzzer options, such as -max_total_time=600]

The targets are defined in tests/support/fuzz_targets.py.
"""

import importlib
import sys
import tempfile
from functools import partial
from pathlib import Path

# libFuzzer reports an input as a hang after this many seconds.
INPUT_TIMEOUT = 20

MISSING_ATHERIS_MESSAGE = (
    "bench.fuzz requires atheris, which is not installed: pip install atheris\n"
    "If it has no wheel for this Python, run the same targets under Hypothesis:\n"
    "    pytest tests/formats/test_fuzz.py"
)


def main() -> None:
    try:
        import atheris
    except ModuleNotFoundError:
        sys.exit(MISSING_ATHERIS_MESSAGE)

    # SciPy is imported first, so that it is not instrumented.
    importlib.import_module("scipy.optimize")
    with atheris.instrument_imports(include=["bvi"]):
        from bench.measurement import resolve_lazy_imports
        from tests.support.fuzz_targets import FUZZ_TARGETS

        # Only the modules that are loaded inside this block are instrumented.
        resolve_lazy_imports()

    if len(sys.argv) < 2 or sys.argv[1] not in FUZZ_TARGETS:
        sys.exit(f"{__doc__}\nTARGET is one of: {', '.join(FUZZ_TARGETS)}")
    program, target_name, *fuzzer_options = sys.argv
    target = FUZZ_TARGETS[target_name]
    with (
        tempfile.TemporaryDirectory() as input_directory,
        tempfile.TemporaryDirectory() as corpus_directory,
    ):
        for index, data in enumerate(target.load_corpus()):
            Path(corpus_directory, str(index)).write_bytes(data)
        atheris.Setup(
            [program, corpus_directory, f"-timeout={INPUT_TIMEOUT}", *fuzzer_options],
            partial(target.check_input, Path(input_directory)),
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
