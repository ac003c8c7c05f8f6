"""The compiled kernels, in the build that matches this CPU."""

from bvi._native.loader import ORDERING_LIBRARY, SIMD_BUILD, core, find_available_builds

__all__ = ["ORDERING_LIBRARY", "SIMD_BUILD", "core", "find_available_builds"]
