// Which blocks a Newton step takes.
#include "cpu/linear/solver.h"

namespace splitting::linear {
namespace {

// The working set may double. While it is small it may gain more, since a check of all the columns costs more than a
// few needless ones do. A solution has fewer nonzeros than there are samples, so their number sets the scale.
constexpr double kNewBlocksASample = 1.0 / 8;
constexpr double kLeastRoom = 30;
constexpr double kMostRoom = 300;

}  // namespace

// Lists the weights of some blocks, and the intercepts unless they are eliminated.
void Solver::assemble(Model& model, const Indices& blocks) const {
  model.variables.clear();
  model.blocks.clear();
  for (int64_t b : blocks) {
    const Penalty::Members members = penalty_.members_of(b);
    model.blocks.push_back({int64_t(model.variables.size()), members.size(), l1_of(b), l2_of(b), penalty_.positive});
    model.variables.insert(model.variables.end(), members.begin(), members.end());
  }
  if (!data_.centres()) {
    for (int64_t v = data_.first_intercept(); v < data_.variables(); ++v) {
      model.blocks.push_back({int64_t(model.variables.size()), 1, 0, 0, false});
      model.variables.push_back(v);
    }
  }
  model.start.clear();
  for (int64_t v : model.variables) model.start.push_back(weights_[v]);
}

// Keeps the nonzero blocks, and adds those whose gradient passes this share of their l1, as far as there is room.
void Solver::choose_working_set(double threshold) {
  std::vector<char> is_chosen(penalty_.blocks, false);
  std::vector<std::pair<double, int64_t>> candidates;  // by the distance of the dual point from their constraint
  int64_t kept = 0;
  size_t violations = 0;
  const auto consider = [&](int64_t b, bool is_nonzero) {
    const double l1 = l1_of(b);
    if (is_nonzero || (l1 == 0 && !penalty_.positive)) {
      is_chosen[b] = true;
      ++kept;
      return;
    }
    const double norm = gradient_norm(b);
    if (!(norm > threshold * l1)) return;
    if (norm > l1) ++violations;
    const double column_norm = data_.norm(*penalty_.members_of(b).begin());
    candidates.emplace_back((l1 - norm) / (column_norm + kTiny), b);
  };
  for (size_t n = 0; n < working_.size(); ++n) {
    const double* w = &model_.start[model_.blocks[n].first];
    consider(working_[n], std::any_of(w, w + model_.blocks[n].size, [](double each) { return each != 0; }));
  }
  for (int64_t b : doubtful_) consider(b, false);

  const double least_room = std::clamp(data_.loss.samples * kNewBlocksASample, kLeastRoom, kMostRoom);
  const size_t room = size_t(std::max(least_room, double(kept)));
  if (candidates.size() > room) {
    std::nth_element(candidates.begin(), candidates.begin() + room, candidates.end());
    candidates.resize(room);
  }
  for (const auto& candidate : candidates) is_chosen[candidate.second] = true;
  is_complete_ = violations <= room;

  working_.clear();
  others_.clear();
  for (int64_t b = 0; b < penalty_.blocks; ++b) (is_chosen[b] ? working_ : others_).push_back(b);
  assemble(model_, working_);
}

}  // namespace splitting::linear
