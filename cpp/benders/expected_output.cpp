#include "benders/expected_output.hpp"

#include <numeric>

#include "benders/barrier_subproblem.hpp"
#include "benders/dense_lu.hpp"

namespace bvi {
namespace {

// A smoothing is at least this fraction of the costs wide, so that their round-off cannot reorder
// tied scenarios. The convergence test tolerates a hundred times as much.
constexpr double kMinRelativeWidth = 1e-14;
// The limit on the Newton steps for the densities. The master tolerates an inexact result.
constexpr int kMaxFeedbackIterations = 30;
// They end once no cost moves by more than this fraction of its distance from the value at risk,
// plus the smoothing's width. The last step then leaves an error of about its square.
constexpr double kFeedbackTolerance = 1e-6;
// One step keeps this fraction of that distance, minus the width, because a density is flat outside
// its transition, and Newton's method would jump across it.
constexpr double kMinExcessRatio = 0.25;
// Extrapolation keeps this fraction of a density, whose logarithm must exist.
constexpr double kMinDensityRatio = 0.03;
// A density and a curvature are at least this, so that they can be divided by.
constexpr double kMinDivisor = 1e-100;

double compute_dot_product(const double* a, const double* b, int size) {
  return std::inner_product(a, a + size, b, 0.0);
}

void add_multiple(double factor, const double* source, double* target, int size) {
  for (int k = 0; k < size; ++k) target[k] += factor * source[k];
}

}  // namespace

ExpectedOutput::ExpectedOutput(LinkStructure structure, ProcessGroup process_group)
    : structure_(std::move(structure)),
      process_group_(std::move(process_group)),
      scenario_count_(std::ssize(structure_.probabilities)),
      link_count_(static_cast<int>(structure_.z_indices.size())),
      player_count_(static_cast<int>(structure_.measures.size())),
      output_count_(link_count_ + player_count_),
      cost_origins_(player_count_),
      values_at_risk_(player_count_),
      link_steps_(link_count_),
      output_changes_(scenario_count_ * output_count_),
      costs_(scenario_count_ * player_count_),
      cost_excesses_(costs_.size()),
      densities_(costs_.size(), 1.0),
      curvatures_(costs_.size()),
      feedback_(structure_.has_feedback * costs_.size() * player_count_),
      feedback_inverses_(feedback_.size()),
      excess_slopes_(costs_.size() * link_count_) {}

const double* ExpectedOutput::get_column_row(Index scenario, int output) const {
  return columns_ + (scenario * output_count_ + output) * (kFirstDerivative + output_count_);
}

double ExpectedOutput::get_link_density(Index scenario, int link) const {
  const int owner = structure_.owners[link];
  return owner < 0 ? 1 : densities_[scenario * player_count_ + owner];
}

void ExpectedOutput::load_columns(const double* columns, const double* link_offsets) {
  columns_ = columns;
  link_offsets_ = link_offsets;
  column_densities_ = densities_;
  cost_magnitudes_.assign(player_count_, 0.0);
  for (int i = 0; i < player_count_; ++i) {
    cost_origins_[i] += std::exchange(values_at_risk_[i], 0.0);
    for (Index w = 0; w < scenario_count_; ++w)
      cost_magnitudes_[i] +=
          structure_.probabilities[w] * std::abs(get_column_row(w, link_count_ + i)[kOutputValue]);
  }
  process_group_.sum_in_place(cost_magnitudes_.data(), player_count_);
}

void ExpectedOutput::set_barrier(double barrier_ratio, double tail_barrier) {
  barrier_ratio_ = barrier_ratio;
  smoothed_measures_ = structure_.measures;
  for (int i = 0; i < player_count_; ++i) {
    AvarParameters& measure = smoothed_measures_[i];
    const double width = std::max(tail_barrier * (1 - measure.level) / measure.weight,
                                  kMinRelativeWidth * cost_magnitudes_[i]);
    if (width > measure.tau) measure = {measure.level, measure.weight, width, Smoothing::kSqrt};
  }
}

void ExpectedOutput::add_value(const double* dz, double* value) {
  const int P = player_count_;
  for (int j = 0; j < link_count_; ++j) link_steps_[j] = dz[structure_.z_indices[j]];
  for (Index w = 0; w < scenario_count_; ++w) {
    double* changes = output_changes_.data() + w * output_count_;
    for (int j = 0; j < output_count_; ++j) {
      const double* row = get_column_row(w, j);
      changes[j] = row[kCenteringChange] + (barrier_ratio_ - 1) * row[kBarrierSlope] +
                   compute_dot_product(row + kFirstDerivative, link_steps_.data(), link_count_);
    }
    for (int i = 0; i < P; ++i) {
      const double* row = get_column_row(w, link_count_ + i);
      costs_[w * P + i] = row[kOutputValue] - cost_origins_[i] + changes[link_count_ + i];
      if (structure_.has_feedback)
        std::copy_n(row + kFirstDerivative + link_count_, P, &feedback_[(w * P + i) * P]);
    }
    for (int j = 0; j < link_count_; ++j) {
      const int i = structure_.owners[j];
      if (i < 0) continue;
      const double move = link_offsets_[w * link_count_ + j] + link_steps_[j];
      costs_[w * P + i] += move * changes[j];
      if (structure_.has_feedback)
        add_multiple(move, get_column_row(w, j) + kFirstDerivative + link_count_,
                     &feedback_[(w * P + i) * P], P);
    }
  }
  if (structure_.has_feedback) {
    solve_density_feedback();
  } else {
    for (Index k = 0; k < std::ssize(costs_); ++k)
      cost_excesses_[k] = costs_[k] - values_at_risk_[k % P];
    evaluate_densities();
  }

  Vector sums(link_count_, 0.0);
  for (Index w = 0; w < scenario_count_; ++w)
    for (int j = 0; j < link_count_; ++j)
      sums[j] += structure_.probabilities[w] * get_link_density(w, j) *
                 (get_column_row(w, j)[kOutputValue] + output_changes_[w * output_count_ + j]);
  process_group_.sum_in_place(sums.data(), link_count_);
  for (int j = 0; j < link_count_; ++j) value[structure_.z_indices[j]] += sums[j];
}

// Sets the densities and curvatures of `cost_excesses_`, and makes their value at risk zero.
void ExpectedOutput::evaluate_densities() {
  ParallelContext context(1, {});
  Vector costs(scenario_count_), density(scenario_count_), curvature(scenario_count_);
  for (int i = 0; i < player_count_; ++i) {
    for (Index w = 0; w < scenario_count_; ++w) costs[w] = cost_excesses_[w * player_count_ + i];
    const double shift =
        evaluate_avar(smoothed_measures_[i],
                      {costs.data(), structure_.probabilities.data(), scenario_count_}, 0.0,
                      density.data(), curvature.data(), context, process_group_.all_reduce)
            .value_at_risk;
    values_at_risk_[i] += shift;
    for (Index w = 0, k = i; w < scenario_count_; ++w, k += player_count_) {
      cost_excesses_[k] -= shift;
      densities_[k] = std::max(density[w], kMinDivisor);
      curvatures_[k] = std::max(curvature[w], kMinDivisor);
    }
  }
}

// Solves cost_excesses = costs + feedback * change of log xi - value at risk by Newton's method,
// and adds the effect of that change to `output_changes_`.
void ExpectedOutput::solve_density_feedback() {
  const int P = player_count_;
  Vector log_changes(costs_.size()), steps(costs_.size());
  const auto update_densities = [&] {
    evaluate_densities();
    for (std::size_t k = 0; k < costs_.size(); ++k)
      log_changes[k] = std::log(densities_[k] / column_densities_[k]);
  };
  update_densities();
  for (int iteration = 0; iteration < kMaxFeedbackIterations; ++iteration) {
    update_feedback_inverses();
    for (Index k = 0; k < std::ssize(costs_); ++k)
      steps[k] = costs_[k] - cost_excesses_[k] +
                 compute_dot_product(&feedback_[k * P], &log_changes[k - k % P], P);
    values_at_risk_ = subtract_threshold_change(steps, 1);
    double max_relative_step = 0;
    for (Index k = 0; k < std::ssize(costs_); ++k) {
      const double width = smoothed_measures_[k % P].tau, distance = std::abs(cost_excesses_[k]);
      const double sign = std::copysign(1.0, cost_excesses_[k]);
      max_relative_step = std::max(max_relative_step, std::abs(steps[k]) / (distance + width));
      cost_excesses_[k] =
          sign * std::max(kMinExcessRatio * distance - width, distance + sign * steps[k]);
    }
    update_densities();
    if (!(process_group_.reduce_max(max_relative_step) > kFeedbackTolerance)) break;
  }
  for (Index w = 0; w < scenario_count_; ++w)
    for (int j = 0; j < link_count_; ++j)
      output_changes_[w * output_count_ + j] += compute_dot_product(
          get_column_row(w, j) + kFirstDerivative + link_count_, &log_changes[w * P], P);
}

void ExpectedOutput::update_feedback_inverses() {
  const int P = player_count_;
  Vector matrix(P * P);
  // The inverse of the transpose, in column-major order, is the row-major inverse.
  for (Index w = 0; w < scenario_count_; ++w) {
    double* inverse = &feedback_inverses_[w * P * P];
    for (int k = 0; k < P * P; ++k) {
      inverse[k] = k / P == k % P;
      matrix[k] = inverse[k] -
                  feedback_[w * P * P + k] * curvatures_[w * P + k % P] / densities_[w * P + k % P];
    }
    solve_dense_system(P, matrix.data(), inverse, P);
  }
}

// Converts changes of `costs_` to changes of `cost_excesses_`, and returns those of the values at
// risk, which keep the mean of each density at 1. For each scenario, `changes` has a row-major
// matrix with a row for each player. The result is column-major.
ExpectedOutput::Vector ExpectedOutput::subtract_threshold_change(Vector& changes,
                                                                 int column_count) const {
  const int P = player_count_;
  // Calls visit(scenario, row, column, value) for the entries of `feedback_inverses_`.
  const auto for_each_inverse_entry = [&](auto visit) {
    for (Index w = 0; w < scenario_count_; ++w)
      for (int i = 0; i < P; ++i) {
        if (!structure_.has_feedback) visit(w, i, i, 1.0);
        for (int k = 0; structure_.has_feedback && k < P; ++k)
          visit(w, i, k, feedback_inverses_[(w * P + i) * P + k]);
      }
  };
  Vector system(P * (P + column_count), 0.0);
  double* thresholds = system.data() + P * P;
  for_each_inverse_entry([&](Index w, int i, int k, double value) {
    const double weight = structure_.probabilities[w] * curvatures_[w * P + i] * value;
    system[i + k * P] += weight;
    for (int c = 0; c < column_count; ++c)
      thresholds[i + c * P] += weight * changes[(w * P + k) * column_count + c];
  });
  process_group_.sum_in_place(system.data(), std::ssize(system));
  solve_dense_system(P, system.data(), thresholds, column_count);
  Vector result(changes.size(), 0.0);
  for_each_inverse_entry([&](Index w, int i, int k, double value) {
    for (int c = 0; c < column_count; ++c)
      result[(w * P + i) * column_count + c] +=
          value * (changes[(w * P + k) * column_count + c] - thresholds[k + c * P]);
  });
  changes.swap(result);
  return {thresholds, thresholds + P * column_count};
}

void ExpectedOutput::add_jacobian(double* jacobian, Index z_size) {
  const int P = player_count_, L = link_count_;
  for (Index w = 0; w < scenario_count_; ++w) {
    double* slopes = excess_slopes_.data() + w * P * L;
    for (int i = 0; i < P; ++i)
      std::copy_n(get_column_row(w, L + i) + kFirstDerivative, L, slopes + i * L);
    for (int j = 0; j < L; ++j)
      if (const int i = structure_.owners[j]; i >= 0) {
        add_multiple(link_offsets_[w * L + j] + link_steps_[j],
                     get_column_row(w, j) + kFirstDerivative, slopes + i * L, L);
        slopes[i * L + j] += output_changes_[w * output_count_ + j];
      }
  }
  subtract_threshold_change(excess_slopes_, L);

  Vector sums(Index{L} * L, 0.0);
  for (Index w = 0; w < scenario_count_; ++w)
    for (int j = 0; j < L; ++j) {
      const double* row = get_column_row(w, j);
      const double probability = structure_.probabilities[w], density = get_link_density(w, j);
      // Adds the effect of player i's density, in which the term has the derivative `slope`.
      const auto add_density_term = [&](int i, double slope) {
        add_multiple(probability * slope * curvatures_[w * P + i], &excess_slopes_[(w * P + i) * L],
                     &sums[Index{j} * L], L);
      };
      add_multiple(probability * density, row + kFirstDerivative, &sums[Index{j} * L], L);
      if (const int i = structure_.owners[j]; i >= 0)
        add_density_term(i, row[kOutputValue] + output_changes_[w * output_count_ + j]);
      for (int i = 0; structure_.has_feedback && i < P; ++i)
        add_density_term(i, density * row[kFirstDerivative + L + i] / densities_[w * P + i]);
    }
  process_group_.sum_in_place(sums.data(), std::ssize(sums));
  for (int j = 0; j < L; ++j)
    for (int k = 0; k < L; ++k)
      jacobian[structure_.z_indices[j] + structure_.z_indices[k] * z_size] +=
          sums[Index{j} * L + k];
}

void ExpectedOutput::extrapolate_densities(const double* dz_change) {
  Vector changes(link_count_);
  for (int j = 0; j < link_count_; ++j) changes[j] = dz_change[structure_.z_indices[j]];
  for (Index k = 0; k < std::ssize(densities_); ++k) {
    const double excess_change =
        compute_dot_product(excess_slopes_.data() + k * link_count_, changes.data(), link_count_);
    densities_[k] =
        std::max(densities_[k] + curvatures_[k] * excess_change, kMinDensityRatio * densities_[k]);
  }
}

}  // namespace bvi
