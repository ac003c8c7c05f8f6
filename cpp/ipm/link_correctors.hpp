// Weighted centrality correctors for the linking variables, after Colombo and Gondzio.
//
// A corrector shifts the targets of the products s z that a longer step would leave far from their
// mean. It costs one solve with the existing factors, and is added with the weight that gives the
// longest step. The targets of the blocks stay fixed.
#pragma once

#include <vector>

#include "ipm/linking_state.hpp"

namespace bvi {

class LinkCorrectors {
 public:
  explicit LinkCorrectors(LinkingState& links) : links_(links) {}

  // Improves the direction in `links`, whose steps to the boundary are `max_step`, and updates its
  // right-hand side. Returns the new steps.
  StepLengths<double> correct_direction(StepLengths<double> max_step, double mean_target);

 private:
  using Vector = std::vector<double>;

  // For each pair, the relative changes of its members that take the primal and the dual step. The
  // vectors are padded with zeros to whole SIMD vectors.
  using RelativeChanges = StepLengths<Vector>;

  struct WeightedStep {
    double weight;
    StepLengths<double> max_step;
  };

  int compute_corrector_limit() const;
  void load_direction();
  void compute_corrector(StepLengths<double> trial_step, double mean_target);
  WeightedStep select_weight() const;
  void add_corrector(double weight);

  LinkingState& links_;
  RelativeChanges direction_, corrector_;
  Vector corrector_rhs_, corrector_dy_;
};

}  // namespace bvi
