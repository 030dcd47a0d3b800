// A weight matrix without its zeros, and its product with a batch.
#pragma once

#include <cstdint>
#include <vector>

namespace splitting {

// The matrix is cut into panels of rows and blocks of columns, so that a byte names a place in either. In each
// block the rows are sorted by their count of nonzeros and bundled in bands, which are padded to their longest
// row and stored one step at a time: entry `step * kBand + lane` belongs to the band's row `lane`.
//
// It is made only from a dense matrix, so no index comes from outside.
class SparseMatrix {
 public:
  static constexpr int kBand = 16, kPanel = 256, kBlock = 192;

  struct Band {
    uint8_t rows[kBand];
    int32_t steps;
  };
  struct alignas(64) Step {
    float lanes[kBand];
  };
  struct Panel {
    int64_t first_row, rows;
    std::vector<int32_t> bands_of_block;
    std::vector<Band> bands;
    std::vector<uint8_t> columns;
    std::vector<Step> values;
  };

  // `dense` is row-major.
  SparseMatrix(const float* dense, int64_t rows, int64_t columns);

  // y = x·Wᵀ + bias for `images` × `samples` samples. In planar data each channel of an image is contiguous,
  // and otherwise each sample is. `bias` may be null. For tests, `level` caps the instruction set: 0
  // is the baseline, 1 AVX2, 2 AVX-512 and 3 its permutations of bytes.
  void multiply(const float* x, const float* bias, float* y, int64_t images, int64_t samples, bool planar,
                int level) const;

  int64_t rows, columns, block_width, entries = 0;
  std::vector<Panel> panels;
};

}  // namespace splitting
