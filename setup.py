"""Build the kernels as one extension module for each SIMD instruction set.

Environment variables: BVI_BUILDS limits the builds (for example "avx2"; the baseline is always
built), BVI_WERROR=1 turns warnings into errors, and BVI_SANITIZE=1 adds AddressSanitizer and
UndefinedBehaviorSanitizer.
"""

import copy
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from glob import glob
from pathlib import Path

import pybind11
from pybind11.setup_helpers import ParallelCompile
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

AVX2_FLAGS = ["-mavx2", "-mfma"]
SIMD_FLAGS = {
    "baseline": [],
    "avx2": AVX2_FLAGS,
    "avx512": [*AVX2_FLAGS, "-mavx512f", "-mavx512dq", "-mavx512vl"],
}
IS_WINDOWS = sys.platform == "win32"
IS_SANITIZED = bool(os.environ.get("BVI_SANITIZE"))

# The bundled libraries get private names. Under its usual name, a loaded METIS would be handed to
# every other library in the process that asks for libmetis.so.
BUNDLED_LIBRARY_NAMES = {"libGKlib": "libbvi_gklib", "libmetis": "libbvi_metis"}


def find_cmeel_path(package: str, relative_path: str) -> Path:
    """Return the location of `relative_path`, which the build requirement `package` installs."""
    for directory in sys.path:
        if (path := Path(directory, "cmeel.prefix", relative_path)).exists():
            return path
    raise RuntimeError(
        f"{relative_path} is missing: build with pip, or run `pip install {package}`"
    )


def bundle_metis(output_directory: Path) -> None:
    """Copy METIS and its dependency GKlib into `output_directory`, under their private names."""
    suffix = ".dylib" if sys.platform == "darwin" else ".so"
    # A running process may have the old files mapped, so they are unlinked and not overwritten.
    shutil.rmtree(output_directory, ignore_errors=True)
    output_directory.mkdir()
    for name, private_name in BUNDLED_LIBRARY_NAMES.items():
        library = output_directory / (private_name + suffix)
        shutil.copy(find_cmeel_path("cmeel-metis", f"lib/{name}{suffix}"), library)
        if sys.platform == "linux":
            for arguments in (
                ["--set-soname", library.name],
                ["--replace-needed", "libGKlib.so", f"{BUNDLED_LIBRARY_NAMES['libGKlib']}.so"],
                ["--set-rpath", "$ORIGIN"],
            ):
                subprocess.run(["patchelf", *arguments, library], check=True)


def select_builds() -> list[str]:
    """Return the SIMD builds to compile for the target architecture."""
    architecture = os.environ.get("ARCHFLAGS") or platform.machine()
    if IS_WINDOWS or "x86_64" not in architecture or "arm64" in architecture:
        return ["baseline"]
    requested = os.environ.get("BVI_BUILDS", "").split() or SIMD_FLAGS
    return [name for name in SIMD_FLAGS if name in requested or name == "baseline"]


def get_flags(simd_build: str) -> tuple[list[str], list[str]]:
    """Return the compiler's and the linker's flags for `simd_build`."""
    eigen_directory = find_cmeel_path("cmeel-eigen", "include/eigen3")
    include_directories = [pybind11.get_include(), eigen_directory, sysconfig.get_path("include")]
    if IS_WINDOWS:
        includes = [f"/I{path}" for path in include_directories]
        return ["/std:c++20", "/O2", "/EHsc", "/bigobj", *includes], []
    # Hidden symbols keep one build's templates from being called by another.
    compiler = ["-std=c++20", "-O3", "-g0", "-fvisibility=hidden", "-pthread", "-fno-math-errno"]
    compiler += ["-ffp-contract=fast", "-Wall", "-Wextra", "-Wshadow", *SIMD_FLAGS[simd_build]]
    compiler += [f"-isystem{path}" for path in include_directories]
    linker = ["-pthread"]
    if simd_build == "avx512":
        compiler.append("-Wno-maybe-uninitialized")  # GCC 12 warns about its own intrinsics.
    if os.environ.get("BVI_WERROR"):
        compiler.append("-Werror")
    if IS_SANITIZED:
        sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        compiler += [*sanitizers, "-O1", "-g1", "-fno-wrapv", "-D_GLIBCXX_ASSERTIONS"]
        linker += sanitizers
    return compiler, linker


def create_extension(simd_build: str) -> Extension:
    compiler_flags, linker_flags = get_flags(simd_build)
    return Extension(
        f"bvi._native._{simd_build}",
        sorted(glob("cpp/**/*.cpp", recursive=True)),
        depends=sorted(glob("cpp/**/*.[ch]pp", recursive=True)),
        include_dirs=["cpp", "src/bvi/include"],
        define_macros=[
            ("BVI_MODULE", f"_{simd_build}"),
            ("EIGEN_FAST_MATH", 0),
            ("EIGEN_MPL2_ONLY", 1),
        ],
        extra_compile_args=compiler_flags,
        extra_link_args=linker_flags,
        language="c++",
    )


def merge_binding_sources(sources: list[str], output_directory: Path) -> list[str]:
    """Replace the bindings among `sources` by one file that includes them all.

    Most of the time to compile a binding goes to pybind11's templates, which are then shared.
    """
    bindings = [source for source in sources if Path(source).parent.name == "bindings"]
    output_directory.mkdir(parents=True, exist_ok=True)
    merged_path = output_directory / "bindings.cpp"
    merged_path.write_text("".join(f'#include "bindings/{Path(path).name}"\n' for path in bindings))
    return [str(merged_path), *(source for source in sources if source not in bindings)]


class BuildKernels(build_ext):
    """Compile each SIMD build in a directory of its own, and bundle METIS."""

    def run(self) -> None:
        super().run()
        if not IS_WINDOWS:  # No METIS binary is published for Windows.
            extension_path = Path(self.get_ext_fullpath("bvi._native._baseline"))
            bundle_metis(extension_path.with_name("libraries"))

    def build_extension(self, extension: Extension) -> None:
        # The builds share their sources, so their object files would otherwise collide.
        parent_directory = self.build_temp
        self.build_temp = os.path.join(parent_directory, extension.name)
        try:
            extension = copy.copy(extension)
            extension.sources = merge_binding_sources(extension.sources, Path(self.build_temp))
            super().build_extension(extension)
        finally:
            self.build_temp = parent_directory


with ParallelCompile("BVI_BUILD_JOBS", max=8):
    setup(
        ext_modules=[create_extension(name) for name in select_builds()],
        cmdclass={"build_ext": BuildKernels},
        # A separate directory keeps instrumented modules out of an ordinary build.
        options={"build": {"build_base": "build/sanitized" if IS_SANITIZED else "build"}},
    )
