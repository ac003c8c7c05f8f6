/* The signature of a compiled operator for bvi. Pass such a function to bvi as a
 * scipy.LowLevelCallable. */
#ifndef BVI_H
#define BVI_H

#ifdef __cplusplus
extern "C" {
#endif

/* Evaluates an operator, or its Jacobian, in one scenario. The function must be thread-safe: bvi
 * calls it from several threads concurrently, without the GIL.
 *
 * scenario   The index of the scenario.
 * n          The number of entries of `x`.
 * x          The point of evaluation.
 * out        The result, which is initialized to zeros. A function passed as `fun` writes n values.
 *            A function passed as `jac` writes the n * n entries of the Jacobian in row-major order
 *            or, if the operator has a `sparsity`, the entries of that pattern in row-major order.
 *            Write NaN where the operator is undefined.
 * user_data  The user data of the scipy.LowLevelCallable.
 *
 * Returns 0 on success. Any other value stops the solve with a RuntimeError. */
typedef int (*bvi_function)(int scenario, int n, const double* x, double* out, void* user_data);

#ifdef __cplusplus
}
#endif

#endif
