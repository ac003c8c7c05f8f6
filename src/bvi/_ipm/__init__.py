"""The Python side of the interior-point method in cpp/ipm.

`BlockMCP` is the input, `BlockArrowSolver` wraps the compiled kernel, and `InteriorPointSolver`
combines it with a starting point and a step rule.
"""
