"""Compiles a model's declarations to a complementarity problem, in two steps.

A compiled model holds the symbolic optimality conditions, which do not depend on the values of the
parameters. A problem binds a compiled model to those values. Each step has one implementation for
two stages and one for deeper scenario trees.
"""
