// A sum of products of two variables, such as a risk density times an affine gradient.
#pragma once

#include "linalg/batched/dot_product_list.hpp"
#include "terms/nonlinear_term.hpp"
#include "util/batched_array.hpp"

namespace bvi {

// Adds coefficient[k] * x[first_factors[k]] * x[second_factors[k]] to row rows[k], for each k. It
// runs with one scenario in each SIMD lane.
class ProductTerm final : public NonlinearTerm {
 public:
  // `coefficients` has a column for each product, and is copied.
  ProductTerm(const std::vector<Index>& rows, const std::vector<Index>& first_factors,
              const std::vector<Index>& second_factors, const ScenarioTable& coefficients,
              Index scenario_count);

  void add_values(const TermArgument& argument, ScenarioArray& values) const override;
  void write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const override;
  void linearize(const TermArgument& argument, TermJacobian& jacobian,
                 ScenarioArray& offsets) const override;

 private:
  struct Batch;

  template <class Function>
  void for_each_batch(const TermArgument& argument, Function process_batch) const;

  BatchedArray<SimdDouble> coefficients_;
  std::vector<int> first_factors_;
  std::vector<Index> jacobian_rows_, jacobian_cols_;
  DotProductList row_values_;        // A term is (product, second factor).
  DotProductList jacobian_entries_;  // A term is (product, the factor that remains).
  DotProductList jacobian_product_;  // A term is (entry of the Jacobian, its column).
};

}  // namespace bvi
