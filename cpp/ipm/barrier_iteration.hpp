// One iteration of Mehrotra's predictor-corrector method on the whole problem. It consists of three
// passes over the blocks, each followed by work on the linking variables:
//
//   evaluation   Takes the previous step. Computes the residuals, the factors, the Schur
//                complements and the reduced right-hand side of the predictor.
//   predictor    Computes the predictor's step length and the corrector's reduced right-hand sides.
//   corrector    Computes the direction and its step length.
#pragma once

#include <utility>
#include <vector>

#include "ipm/iterate.hpp"
#include "ipm/iteration_info.hpp"
#include "ipm/krylov_refinement.hpp"
#include "ipm/link_correctors.hpp"

namespace bvi {

class BarrierIteration {
 public:
  using V = SimdDouble;
  using Vector = std::vector<double>;

  explicit BarrierIteration(Iterate& iterate)
      : iterate_(iterate), links_(iterate.links), link_correctors_(links_) {}

  // Prepares for a point that has been centered with `barrier_parameter`.
  void start_iterations(double barrier_parameter) {
    accuracy_ = compute_solve_accuracy(barrier_parameter, barrier_parameter);
    set_indicator_complementarity(barrier_parameter * iterate_.objective_scale);
  }

  // Moves by `step` along the last direction, without evaluating the new point.
  void take_step(double step) {
    const bool preserve_best = would_overwrite_best(step);
    take_link_step(step);
    if (step > 0)
      iterate_.run_pass({.kind = PassOptions::kReuseFactors},
                        [&](BatchWorkspace<V>& batch, ReductionResult&) {
                          batch.take_step(compute_step_lengths(step), preserve_best);
                        });
    if (preserve_best) swap_point_arrays();
  }

  // Moves by `step` along the last direction, evaluates the new point, and factors its blocks.
  IterationInfo evaluate_iterate(double step) {
    enum { kBlockCount, kPairDivisor, kComplementarity, kPairCount, kDegenerateCount, kSumCount };
    enum { kResidual, kInfeasibility, kMaxVariable, kMaxCount };
    const auto accumulate = [](const auto& residuals, auto lane_mask, ReductionResult& result) {
      result.sums[kComplementarity] += horizontal_sum(lane_mask * residuals.complementarity);
      result.sums[kPairCount] += horizontal_sum(lane_mask * residuals.pair_count);
      result.sums[kDegenerateCount] += horizontal_sum(lane_mask * residuals.degenerate_pair_count);
      result.update_max(kResidual, horizontal_max(residuals.natural_residual));
      result.update_max(kInfeasibility, horizontal_max(residuals.infeasibility));
      result.update_max(kMaxVariable, horizontal_max(residuals.max_variable));
    };
    const bool preserve_best = would_overwrite_best(step);
    take_link_step(step);
    const PassOptions options{.sum_count = kSumCount,
                              .max_count = kMaxCount,
                              .link_vector_count = 2,
                              .y = links_.y.data(),
                              .kind = PassOptions::kFormSchur};
    ReductionResult total =
        iterate_.run_pass(options, [&](BatchWorkspace<V>& batch, ReductionResult& result) {
          batch.take_step(compute_step_lengths(step), preserve_best);
          batch.prepare_newton_system(/*is_new_point=*/true);
          const Residuals<V> residuals = batch.barrier.compute_residuals();
          accumulate(residuals, batch.lane_mask, result);
          result.sums[kBlockCount] += horizontal_sum(batch.lane_mask);
          batch.barrier.set_predictor_rhs();
          batch.eliminate_blocks(accuracy_);
          batch.cache->mean_complementarity =
              residuals.complementarity / simd_max(residuals.pair_count, broadcast<V>(1));
          batch.cache->needs_refinement = batch.system.needs_refinement;
        });
    if (preserve_best) swap_point_arrays();

    links_.barrier.update_slacks();
    links_.evaluate_operator(links_.y, total.link_vectors[kOperatorVector]);
    eliminated_predictor_rhs_ = std::move(total.link_vectors[kEliminatedVector]);
    links_.system.reduce_rows(eliminated_predictor_rhs_);
    links_.barrier.write_newton_diagonal(links_.diagonal.data());
    are_links_factored_ = false;
    const Residuals<double> link_residuals = links_.barrier.compute_residuals();
    accumulate(link_residuals, 1.0, total);
    total.sums[kPairDivisor] = iterate_.layout.is_arrow
                                   ? total.sums[kBlockCount]
                                   : static_cast<double>(iterate_.layout.scenario_count);
    iterate_.reduce_over_processes(total);

    block_count_ = total.sums[kBlockCount];
    complementarity_ = total.sums[kComplementarity];
    const double pair_count = std::max(total.sums[kPairCount], kTinyDenominator);
    info_ = {.residual = total.maxima[kResidual],
             .infeasibility = total.maxima[kInfeasibility],
             .barrier_parameter = complementarity_ / pair_count / iterate_.objective_scale,
             .max_variable = total.maxima[kMaxVariable],
             .degenerate_pair_count =
                 total.sums[kDegenerateCount] / std::max(total.sums[kPairDivisor], 1.0)};
    accuracy_ = compute_solve_accuracy(info_.infeasibility, info_.barrier_parameter);
    if (info_.residual <= iterate_.best_residual) iterate_.update_best_point(info_.residual);
    return info_;
  }

  // See IpmKernel::compute_direction().
  DirectionInfo compute_direction(double min_barrier_parameter, bool use_mean_step) {
    if (!std::exchange(are_links_factored_, true)) links_.factor_matrix();
    link_step_limits_.clear();
    const Predictor predictor = compute_predictor();
    const double centering_ratio = choose_centering_ratio(predictor, use_mean_step);
    mean_target_ = std::max(centering_ratio * info_.barrier_parameter, min_barrier_parameter) *
                   iterate_.objective_scale;
    ReductionResult total = compute_corrector(predictor, mean_target_, use_mean_step);

    const double tolerance =
        kNewtonResidualRatio * std::max({info_.infeasibility, info_.barrier_parameter, kMinMerit,
                                         kVariableRoundoff * info_.max_variable});
    const bool needs_krylov_steps =
        uses_krylov_refinement() && total.maxima[kNewtonResidual] > tolerance;
    refine_direction(total, tolerance);

    const double block_count = std::max(block_count_, 1.0);
    const auto choose_step = [&](bool is_dual) {
      const double min_block_step = 1 / total.maxima[kInverseBlockStep + is_dual];
      const double mean_block_step = total.sums[kBlockStepSum + is_dual] / block_count;
      const double step = std::min(1 / total.maxima[kInverseLinkStep + is_dual],
                                   std::max(use_mean_step ? mean_block_step : 0.0, min_block_step));
      return use_mean_step || step > kLongStep
                 ? step
                 : step * (kShortStepFraction + kShortStepFractionSlope * step);
    };
    step_lengths_ = apply_step_fraction<double>({choose_step(false), choose_step(true)},
                                                info_.barrier_parameter);
    return {.step = step_lengths_.minimum(),
            .is_accurate = total.maxima[kNewtonResidual] <= tolerance,
            .needs_krylov_steps = needs_krylov_steps,
            .pivoted_fraction = total.sums[kPivotedCount] / block_count,
            .is_extended_precision_slow = links_.system.is_extended_precision_slow()};
  }

  // Limits the next step of each scenario link to its scenario's entry of `steps`.
  void limit_link_steps(const double* steps) {
    const Layout& layout = iterate_.layout;
    has_caller_limited_steps_ = true;
    link_step_limits_.assign(links_.size, kInfinity);
    for (int i = 0; i < layout.links.scenario_link_count(); ++i)
      link_step_limits_[i] = steps[layout.get_source_index(i) / layout.scenario_size];
  }

 private:
  // A direction is accurate if the residual of the linking Newton equations is below this fraction
  // of the merit, so that a full step still reduces the merit.
  static constexpr double kNewtonResidualRatio = 0.3;
  // For that test, the merit is at least these round-off errors: absolute, and per unit variable.
  static constexpr double kMinMerit = 1e-13;
  static constexpr double kVariableRoundoff = 1e-15;
  // The limit on iterative refinement, and the limit if it must also correct regularized pivots.
  // Processes must agree on the count, so a distributed solve always uses the first.
  static constexpr int kMaxRefinementCount = 2;
  static constexpr int kMaxRegularizedRefinementCount = 5;

  // Below this barrier parameter, the infeasibility is the round-off error of the longest rows. The
  // Krylov method then aims at this fraction of the tolerance, which the other rows can still
  // reach.
  static constexpr double kFinalBarrierParameter = 1e-9;
  static constexpr double kFinalToleranceRatio = 1e-2;
  // The Krylov method restarts only if it has reduced the residual below this fraction.
  static constexpr double kKrylovRestartRatio = 1e-2;

  // An aggressive target is at most this fraction of the barrier parameter, after a long step.
  static constexpr double kAggressiveCenteringRatio = 0.1;

  // A step of this length needs neither correctors nor an extra margin from the boundary.
  static constexpr double kLongStep = 0.9;
  // A shorter step that ends at the boundary would block the next steps, so it is multiplied by
  // kShortStepFraction + kShortStepFractionSlope * step.
  static constexpr double kShortStepFraction = 0.9;
  static constexpr double kShortStepFractionSlope = 0.1;
  // The limit on a block's step in the mean. It is full even after the boundary margin is applied.
  static constexpr double kMaxAveragedStep = 1.02;
  // Keeps the duals of the tail indicators positive. It is relative to the objective scale.
  static constexpr double kMinIndicatorComplementarity = 1e-100;

  // The results of complete_direction(). Each step has a primal entry, followed by a dual entry.
  enum { kBlockStepSum = 0, kPivotedCount = 2, kDirectionSumCount };
  enum { kInverseBlockStep = 0, kInverseLinkStep = 2, kNewtonResidual = 4, kDirectionMaxCount };
  static constexpr int kLhsVector = 0;  // The left-hand side of the linking Newton equations.

  struct Predictor {
    // Two estimates of the next barrier parameter over the current one. In the first, each block
    // takes its own step. In the second, all take the shortest.
    double centering_ratio, worst_case_ratio;
    // The blocks' eliminated right-hand side for a unit target, and for the second-order term.
    Vector unit_target_rhs, second_order_rhs;
  };

  // The caller's `step` replaces the shorter of the two lengths, and the other keeps its ratio.
  StepLengths<double> compute_step_lengths(double step) const {
    return step_lengths_.transform([&](double length) {
      return length > step_lengths_.minimum() ? length * step / step_lengths_.minimum() : step;
    });
  }

  bool would_overwrite_best(double step) const {
    return step > 0 && iterate_.current_point == iterate_.best_point;
  }

  void swap_point_arrays() {
    iterate_.current_point = BlockGroupState::get_other_point(iterate_.current_point);
  }

  void take_link_step(double step) {
    if (!(step > 0)) return;
    set_indicator_complementarity((1 - step) * info_.barrier_parameter * iterate_.objective_scale +
                                  step * mean_target_);
    const StepLengths<double> steps = compute_step_lengths(step);
    const auto get_steps = [&](int i) {
      if (link_step_limits_.empty()) return steps;
      return steps.transform([&](double length) { return std::min(length, link_step_limits_[i]); });
    };
    links_.barrier.take_step(get_steps, links_.dy.data(), links_.bound_dual_step.data(),
                             links_.y.data());
  }

  void set_indicator_complementarity(double product) {
    product = std::max(product, kMinIndicatorComplementarity * iterate_.objective_scale);
    links_.barrier_data.indicator_complementarity = product;
    for (const auto& group : iterate_.groups)
      group->barrier_data.indicator_complementarity = product;
  }

  bool uses_link_correctors() const {
    return !iterate_.layout.is_arrow && !iterate_.process_group.is_distributed();
  }

  // In a large linear program, a few pairs block the predictor, and the correctors remove that
  // obstacle. A short predictor step is then no reason for a cautious target.
  bool uses_aggressive_targets() const {
    return uses_link_correctors() && !links_.barrier_data.is_dual.empty();
  }

  // A product with the Schur complement of blocks would cost a pass over them.
  bool uses_krylov_refinement() const {
    return iterate_.groups.empty() && !iterate_.process_group.is_distributed();
  }

  double choose_centering_ratio(const Predictor& predictor, bool use_mean_step) const {
    const double ratio = predictor.centering_ratio;
    if (use_mean_step) return ratio;
    const double damped_ratio = std::sqrt(ratio * std::max(ratio, predictor.worst_case_ratio));
    if (!uses_aggressive_targets()) return damped_ratio;
    const double last_shortfall = 1 - step_lengths_.minimum();
    return std::min(damped_ratio,
                    std::max(kAggressiveCenteringRatio, last_shortfall * last_shortfall));
  }

  Predictor compute_predictor() {
    enum { kTargetVector, kSecondOrderVector, kVectorCount };
    BarrierState<double>& barrier = links_.barrier;
    barrier.set_predictor_rhs();
    links_.solve_reduced_system(eliminated_predictor_rhs_, links_.dy);
    double* dy = links_.dy.data();
    double* bound_dual_step = links_.bound_dual_step.data();
    const StepLengths<double> link_steps =
        limit_to_full_step(barrier.compute_dual_step(
                               dy, [](int) { return 0.0; }, bound_dual_step))
            .transform([&](double step) { return iterate_.process_group.reduce_min(step); });

    const double mean_product = info_.barrier_parameter * iterate_.objective_scale;
    // The pass sums the predicted products, and maximizes 1 - step.
    const PassOptions options{.sum_count = 1,
                              .max_count = 1,
                              .link_vector_count = kVectorCount,
                              .dy = dy,
                              .kind = PassOptions::kReuseFactors};
    ReductionResult total =
        iterate_.run_pass(options, [&](BatchWorkspace<V>& batch, ReductionResult& result) {
          batch.prepare_newton_system(/*is_new_point=*/false);
          V step{};
          const V complementarity = batch.compute_predictor(broadcast<V>(accuracy_), step);
          // A block with a short step keeps part of its own barrier parameter, or it would stall at
          // the boundary. That does not apply if the caller limits the steps: at a fold, a larger
          // barrier parameter restores the solution branch that the block must leave.
          const V retained_target =
              (1.0 - step) * (1.0 - step) * (1.0 - step) * batch.cache->mean_complementarity;
          for (int k = 0; !has_caller_limited_steps_ && k < batch.barrier_data.bound_count(); ++k)
            batch.bound_dual_step[k] -= retained_target;
          result.update_max(0, 1 - horizontal_min(step));
          result.sums[0] += horizontal_sum<V>(batch.lane_mask * complementarity);
          batch.eliminate_targets([&](int) { return broadcast<V>(mean_product); }, mean_product,
                                  accuracy_, kTargetVector);
          batch.eliminate_targets([&](int k) { return batch.bound_dual_step[k]; }, 0.0, accuracy_,
                                  kSecondOrderVector);
        });
    total.sums[0] += barrier.compute_second_order_term(dy, bound_dual_step, link_steps,
                                                       /*is_damped=*/!uses_aggressive_targets());
    iterate_.reduce_over_processes(total);
    for (double& value : total.link_vectors[kTargetVector])
      value = mean_product > 0 ? value / mean_product : 0;
    return {.centering_ratio = compute_centering_ratio(total.sums[0], complementarity_),
            .worst_case_ratio = std::pow(std::max(total.maxima[0], 1 - link_steps.minimum()), 3),
            .unit_target_rhs = std::move(total.link_vectors[kTargetVector]),
            .second_order_rhs = std::move(total.link_vectors[kSecondOrderVector])};
  }

  // Sets the direction of the links and of the blocks, and returns as complete_direction() does.
  ReductionResult compute_corrector(const Predictor& predictor, double mean_target,
                                    bool use_mean_step) {
    BarrierState<double>& barrier = links_.barrier;
    const auto get_target = [&](int k) { return mean_target - links_.bound_dual_step[k]; };
    Vector eliminated_rhs(links_.size);
    for (int i = 0; i < links_.size; ++i)
      eliminated_rhs[i] =
          mean_target * predictor.unit_target_rhs[i] - predictor.second_order_rhs[i];
    links_.system.reduce_rows(eliminated_rhs);
    for (int i = 0; i < links_.size; ++i) eliminated_rhs[i] += eliminated_predictor_rhs_[i];
    barrier.set_predictor_rhs();
    barrier.add_targets_to_rhs(get_target, mean_target);
    links_.solve_reduced_system(eliminated_rhs, links_.dy);
    StepLengths<double> link_steps =
        barrier.compute_dual_step(links_.dy.data(), get_target, links_.bound_dual_step.data());
    if (uses_link_correctors())
      link_steps = link_correctors_.correct_direction(link_steps, mean_target);

    const V desired_step =
        broadcast<V>(std::min(link_steps.minimum(), use_mean_step ? kAcceptableStep : kLongStep));
    const V accuracy = broadcast<V>(accuracy_);
    return complete_direction(links_.dy, link_steps, PassOptions::kReuseFactors,
                              [&](BatchWorkspace<V>& batch) {
                                const StepLengths<V> max_step =
                                    batch.compute_corrector(broadcast<V>(mean_target), accuracy);
                                return batch.apply_centrality_correctors(
                                    max_step, desired_step, broadcast<V>(mean_target), accuracy);
                              });
  }

  // Refines the direction until the Newton residual in `total`, a result of complete_direction(),
  // is at most `tolerance`, if that is possible.
  void refine_direction(ReductionResult& total, double tolerance) {
    const bool use_krylov = uses_krylov_refinement();
    if (use_krylov && info_.barrier_parameter < kFinalBarrierParameter)
      tolerance *= kFinalToleranceRatio;
    const int max_count = use_krylov || iterate_.process_group.is_distributed() ||
                                  links_.system.regularized_pivot_count() == 0
                              ? kMaxRefinementCount
                              : kMaxRegularizedRefinementCount;
    for (int k = 0; k < max_count && total.maxima[kNewtonResidual] > tolerance; ++k) {
      const double previous_residual = total.maxima[kNewtonResidual];
      Vector correction = std::move(total.link_vectors[kLhsVector]);
      for (int i = 0; i < links_.size; ++i) correction[i] = links_.barrier.rhs[i] - correction[i];
      if (use_krylov) {
        correction = solve_by_conjugate_residuals(links_, std::move(correction), tolerance);
      } else {
        links_.system.solve_in_place(correction);
      }
      total = add_link_correction(correction);
      if (use_krylov && total.maxima[kNewtonResidual] > kKrylovRestartRatio * previous_residual)
        return;
    }
  }

  // Adds `correction` to the direction of the links, and its effect to that of the blocks.
  ReductionResult add_link_correction(const Vector& correction) {
    const StepLengths<double> link_steps = links_.barrier.add_correction(
        correction.data(), links_.dy.data(), links_.bound_dual_step.data());
    return complete_direction(
        correction, link_steps, PassOptions::kDefault, [&](BatchWorkspace<V>& batch) {
          std::fill(batch.barrier.rhs.begin(), batch.barrier.rhs.end(), V{});
          batch.subtract_link_step();
          batch.solve_with_optional_refinement(batch.scratch.data(), broadcast<V>(accuracy_));
          return batch.barrier.add_correction(batch.scratch.data(), batch.du,
                                              batch.bound_dual_step);
        });
  }

  // Calls update_batch(batch), which must update a batch's direction for `link_change` and return
  // its steps to the boundary. The result contains the step limits and the Newton residual.
  template <class Function>
  ReductionResult complete_direction(const Vector& link_change, StepLengths<double> link_steps,
                                     PassOptions::Kind kind, Function update_batch) {
    // In this pass, the `y` of a batch is the whole step of the links, and `dy` is its change.
    const PassOptions options{.sum_count = kDirectionSumCount,
                              .max_count = kDirectionMaxCount,
                              .link_vector_count = 1,
                              .y = links_.dy.data(),
                              .dy = link_change.data(),
                              .kind = kind};
    ReductionResult total =
        iterate_.run_pass(options, [&](BatchWorkspace<V>& batch, ReductionResult& result) {
          batch.prepare_newton_system(/*is_new_point=*/false);
          const StepLengths<V> max_step = update_batch(batch);
          batch.cache->max_step =
              apply_step_fraction(max_step, broadcast<V>(info_.barrier_parameter));
          for (const bool is_dual : {false, true}) {
            const V step = max_step.select_length(is_dual);
            result.update_max(kInverseBlockStep + is_dual, 1 / horizontal_min(step));
            result.sums[kBlockStepSum + is_dual] +=
                horizontal_sum<V>(batch.lane_mask * simd_min(step, broadcast<V>(kMaxAveragedStep)));
          }
          result.sums[kPivotedCount] += batch.system.count_fallback_lanes();
          batch.add_link_product(batch.du, kLhsVector, batch.y.data());
        });
    Vector& lhs = total.link_vectors[kLhsVector];
    links_.assemble_newton_lhs(lhs);
    for (const bool is_dual : {false, true})
      total.update_max(kInverseLinkStep + is_dual, 1 / link_steps.select_length(is_dual));
    total.update_max(kNewtonResidual, links_.compute_newton_residual(lhs));
    iterate_.reduce_over_processes(total);
    return total;
  }

  Iterate& iterate_;
  LinkingState& links_;
  LinkCorrectors link_correctors_;
  Vector eliminated_predictor_rhs_, link_step_limits_;
  IterationInfo info_{};
  StepLengths<double> step_lengths_{1, 1};
  double block_count_ = 0;      // Over all processes.
  double complementarity_ = 0;  // The weighted sum of the products s z.
  double mean_target_ = 0;      // The product s z at which the last direction aims.
  double accuracy_ = 0;         // The scaled error that a block solve may have.
  bool has_caller_limited_steps_ = false;
  // The links are factored on demand, because the final iterate needs no direction.
  bool are_links_factored_ = false;
};

}  // namespace bvi
