// The product of a sparse matrix with a batch.
//
// A tile of samples is transposed, so that each nonzero weight is one broadcast and a few vector multiply-adds
// on a block of inputs that stays in the first cache. A single sample is instead looked up in registers.
#if defined(__clang__)  // unlike the steps, this has no twin in torch to agree with to the bit
#pragma clang fp contract(fast)
#elif defined(__GNUC__)
#pragma GCC optimize("fp-contract=fast")
#endif

#include "cpu/sparse_linear.h"

#include <torch/csrc/stable/ops.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>
#include <utility>

#include "cpu/vectorize.h"

namespace splitting {
namespace {

constexpr int kBand = SparseMatrix::kBand, kPanel = SparseMatrix::kPanel, kBlock = SparseMatrix::kBlock;
constexpr int kTile = 32;
constexpr int64_t kWorkPerThread = 60000;  // in products of a weight with up to eight samples

using Band = SparseMatrix::Band;
using Panel = SparseMatrix::Panel;

int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

template <int kLanes>
struct Lanes;
template <>
struct Lanes<1> {
  using Vector = float;
};
#if defined(__clang__) || __GNUC__ >= 12
constexpr int kBaseLanes = 4;
template <int kLanes>
struct Lanes {
  typedef float Vector __attribute__((vector_size(4 * kLanes)));
};

// Each round interleaves row i with row i + kLanes/2, and log2(kLanes) rounds make a transposition.
template <int kLanes, size_t... kPlace>
void transpose(typename Lanes<kLanes>::Vector* rows, std::index_sequence<kPlace...>) {
  constexpr int kHalf = kLanes / 2;
  UNROLLED for (int round = 1; round < kLanes; round *= 2) {
    typename Lanes<kLanes>::Vector next[kLanes];
    UNROLLED for (int i = 0; i < kHalf; ++i) {
      next[2 * i] = __builtin_shufflevector(rows[i], rows[i + kHalf], (kPlace / 2 + kPlace % 2 * kLanes)...);
      next[2 * i + 1] =
          __builtin_shufflevector(rows[i], rows[i + kHalf], (kHalf + kPlace / 2 + kPlace % 2 * kLanes)...);
    }
    UNROLLED for (int i = 0; i < kLanes; ++i) rows[i] = next[i];
  }
}
#else
constexpr int kBaseLanes = 1;
template <int kLanes, class Places>
void transpose(float*, Places) {}
#endif

// to[j][i] = from[i][j].
template <int kLanes>
void copy_transposed(const float* from, int64_t from_stride, float* to, int64_t to_stride, int64_t rows,
                     int64_t columns) {
  const int64_t full_rows = rows - rows % kLanes, full_columns = columns - columns % kLanes;
  for (int64_t i = 0; i < full_rows; i += kLanes) {
    for (int64_t j = 0; j < full_columns; j += kLanes) {
      typename Lanes<kLanes>::Vector square[kLanes];
      UNROLLED for (int k = 0; k < kLanes; ++k) std::memcpy(&square[k], from + (i + k) * from_stride + j, 4 * kLanes);
      transpose<kLanes>(square, std::make_index_sequence<kLanes>());
      UNROLLED for (int k = 0; k < kLanes; ++k) std::memcpy(to + (j + k) * to_stride + i, &square[k], 4 * kLanes);
    }
  }
  for (int64_t i = full_columns == columns ? full_rows : 0; i < rows; ++i) {
    for (int64_t j = i < full_rows ? full_columns : 0; j < columns; ++j)
      to[j * to_stride + i] = from[i * from_stride + j];
  }
}

template <int kWidth>
void copy_line(const float* from, float* to, int count) {
  if (count == kWidth)
    std::memcpy(to, from, 4 * kWidth);  // of a known length, so that it is inlined
  else
    std::copy_n(from, count, to);
}

struct Job {
  const SparseMatrix& matrix;
  const float *x, *bias;
  float* y;
  int64_t samples, tiles_of_image;
  bool planar;
};

// Adds a band's share to the sums. Both arrays have a line of kWidth samples for each channel.
template <int kLanes, int kWidth>
void add_band(const Band& band, const uint8_t* columns, const float* values, const float* inputs, float* sums) {
  using Vector = typename Lanes<kLanes>::Vector;
  constexpr int kVectors = kWidth / kLanes, kRows = std::max(8 / kVectors, 1);
  for (int first = 0; first < kBand; first += kRows) {
    Vector total[kRows][kVectors] = {};
    const uint8_t* column = columns + first;
    const float* value = values + first;
    for (int step = 0; step < band.steps; ++step, column += kBand, value += kBand) {
      UNROLLED for (int row = 0; row < kRows; ++row) {
        const Vector* line = reinterpret_cast<const Vector*>(inputs + size_t(column[row]) * kWidth);
        UNROLLED for (int v = 0; v < kVectors; ++v) total[row][v] += line[v] * value[row];
      }
    }
    UNROLLED for (int row = 0; row < kRows; ++row) {
      Vector* line = reinterpret_cast<Vector*>(sums + size_t(band.rows[first + row]) * kWidth);
      UNROLLED for (int v = 0; v < kVectors; ++v) line[v] += total[row][v];
    }
  }
}

// Calls f(band, its columns, its values, its block) on each band of a panel.
template <class F>
void for_each_band(const Panel& panel, const F& f) {
  const Band* band = panel.bands.data();
  size_t entry = 0;
  for (size_t block = 0; block < panel.bands_of_block.size(); ++block) {
    for (int i = 0; i < panel.bands_of_block[block]; ++i, entry += size_t(band++->steps) * kBand) {
      f(*band, &panel.columns[entry], reinterpret_cast<const float*>(panel.values.data()) + entry, int64_t(block));
    }
  }
}

// One tile of `count` samples, the first of which is at x and y, for some panels.
template <int kLanes, int kWidth>
void multiply_tile(const Job& job, const float* x, float* y, int count, int64_t begin, int64_t end, float* inputs) {
  const SparseMatrix& matrix = job.matrix;
  if (count < kWidth) std::fill_n(inputs, matrix.columns * kWidth, 0.0f);
  if (job.planar) {
    for (int64_t j = 0; j < matrix.columns; ++j) copy_line<kWidth>(x + j * job.samples, inputs + j * kWidth, count);
  } else {
    copy_transposed<kLanes>(x, matrix.columns, inputs, kWidth, count, matrix.columns);
  }
  alignas(64) float sums[kPanel * kWidth];
  for (const Panel* panel = &matrix.panels[begin]; begin < end; ++begin, ++panel) {
    for (int64_t i = 0; i < panel->rows; ++i) {
      std::fill_n(sums + i * kWidth, kWidth, job.bias ? job.bias[panel->first_row + i] : 0.0f);
    }
    for_each_band(*panel, [&](const Band& band, auto columns, auto values, int64_t block) {
      add_band<kLanes, kWidth>(band, columns, values, inputs + block * matrix.block_width * kWidth, sums);
    });
    if (job.planar) {
      for (int64_t i = 0; i < panel->rows; ++i)
        copy_line<kWidth>(sums + i * kWidth, y + (panel->first_row + i) * job.samples, count);
    } else {
      copy_transposed<kLanes>(sums, kWidth, y + panel->first_row, matrix.rows, panel->rows, count);
    }
  }
}

// Adds the products of a band's rows with one sample to their sums, reading its inputs one by one.
struct Loads {
  static constexpr int kMostSamples = 1;  // for which it beats a tile

  static void arrange(const float* x, int width, float* table) { std::copy_n(x, width, table); }

  static void products(int steps, const uint8_t* columns, const float* values, const float* table, float* shares) {
    for (int first = 0; first < kBand; first += 8) {
      float total[8] = {};
      for (int entry = first; entry < steps * kBand; entry += kBand) {
        UNROLLED for (int lane = 0; lane < 8; ++lane) total[lane] +=
            table[columns[entry + lane]] * values[entry + lane];
      }
      std::copy_n(total, 8, shares + first);
    }
  }
};

#ifdef X86_DISPATCH
struct Gathers : Loads {
  AVX2 static void products(int steps, const uint8_t* columns, const float* values, const float* table, float* shares) {
    __m256 totals[2] = {};
    for (; steps > 0; --steps, columns += kBand, values += kBand) {
      UNROLLED for (int i = 0; i < 2; ++i) {
        const __m256i index = _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(columns + 8 * i)));
        totals[i] = _mm256_fmadd_ps(_mm256_i32gather_ps(table, index, 4), _mm256_load_ps(values + 8 * i), totals[i]);
      }
    }
    std::memcpy(shares, totals, sizeof totals);
  }
};

// The same with the block's inputs in registers, as four planes of bytes. Two permutations then look up one
// byte of 64 inputs, which is several times quicker than a gather.
struct Permutations {
  static_assert(kBlock == 192 && kBand == 16);
  static constexpr int kMostSamples = 4;

  VBMI static void arrange(const float* x, int width, float* table) {
    uint8_t* planes = reinterpret_cast<uint8_t*>(table);
    for (int j = 0; j < width; j += 16) {
      __m512i bits = _mm512_maskz_loadu_epi32(__mmask16((1 << std::min(width - j, 16)) - 1), x + j);
      for (int plane = 0; plane < 4; ++plane, bits = _mm512_maskz_srli_epi32(0xffff, bits, 8)) {
        _mm_storeu_si128(reinterpret_cast<__m128i*>(planes + plane * kBlock + j),
                         _mm512_maskz_cvtepi32_epi8(0xffff, bits));
      }
    }
  }

  VBMI static void products(int steps, const uint8_t* columns, const float* values, const float* table, float* shares) {
    const __m512i* planes = reinterpret_cast<const __m512i*>(table);
    const __m512i order =
        _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);  // undoes the unpacking's
    __m512 totals[4] = {};
    for (; steps > 0; steps -= 4, columns += 4 * kBand, values += 4 * kBand) {
      const __m512i index = _mm512_maskz_permutexvar_epi32(0xffff, order, _mm512_loadu_si512(columns));
      const __mmask64 late = _mm512_movepi8_mask(index);
      __m512i bytes[4];
      UNROLLED for (int i = 0; i < 4; ++i) {
        const __m512i early = _mm512_permutex2var_epi8(planes[3 * i], index, planes[3 * i + 1]);
        bytes[i] = _mm512_mask_permutexvar_epi8(early, late, index, planes[3 * i + 2]);
      }
      const __m512i low[2] = {_mm512_unpacklo_epi8(bytes[0], bytes[1]), _mm512_unpackhi_epi8(bytes[0], bytes[1])};
      const __m512i high[2] = {_mm512_unpacklo_epi8(bytes[2], bytes[3]), _mm512_unpackhi_epi8(bytes[2], bytes[3])};
      UNROLLED for (int i = 0; i < 4; ++i) {
        const __m512i x =
            i % 2 ? _mm512_unpackhi_epi16(low[i / 2], high[i / 2]) : _mm512_unpacklo_epi16(low[i / 2], high[i / 2]);
        const __mmask16 inside = __mmask16(-(i < steps));  // the last steps may be the next band's
        totals[i] =
            _mm512_mask3_fmadd_ps(_mm512_castsi512_ps(x), _mm512_loadu_ps(values + i * kBand), totals[i], inside);
      }
    }
    _mm512_storeu_ps(shares, (totals[0] + totals[1]) + (totals[2] + totals[3]));
  }
};
#endif

template <class Lookup>
void multiply_sample(const Job& job, const float* x, float* y, int64_t begin, int64_t end, float* tables) {
  const SparseMatrix& matrix = job.matrix;
  const int64_t stride = job.planar ? job.samples : 1, width = matrix.block_width;
  for (int64_t first = 0, block = 0; first < matrix.columns; first += width, ++block) {
    const int count = int(std::min(width, matrix.columns - first));
    float gathered[kBlock];
    for (int j = 0; stride > 1 && j < count; ++j) gathered[j] = x[(first + j) * stride];
    Lookup::arrange(stride > 1 ? gathered : x + first, count, tables + block * kBlock);
  }
  for (const Panel* panel = &matrix.panels[begin]; begin < end; ++begin, ++panel) {
    alignas(64) float sums[kPanel] = {}, shares[kBand];
    if (job.bias) std::copy_n(job.bias + panel->first_row, panel->rows, sums);
    for_each_band(*panel, [&](const Band& band, auto columns, auto values, int64_t block) {
      Lookup::products(band.steps, columns, values, tables + block * kBlock, shares);
      UNROLLED for (int lane = 0; lane < kBand; ++lane) sums[band.rows[lane]] += shares[lane];
    });
    if (stride == 1) std::copy_n(sums, panel->rows, y + panel->first_row);
    for (int64_t i = 0; stride > 1 && i < panel->rows; ++i) y[(panel->first_row + i) * stride] = sums[i];
  }
}

// An item is one panel of one tile, and neighbouring items share their tile.
template <int kLanes, class Lookup>
void multiply_items(const Job& job, int64_t item, int64_t last, float* inputs) {
  const SparseMatrix& matrix = job.matrix;
  const int64_t panels = matrix.panels.size(), x_step = job.planar ? 1 : matrix.columns,
                y_step = job.planar ? 1 : matrix.rows;
  while (item < last) {
    const int64_t tile = item / panels, begin = item % panels, end = std::min(panels, begin + last - item);
    const int64_t image = tile / job.tiles_of_image, first = tile % job.tiles_of_image * kTile;
    const int count = int(std::min<int64_t>(kTile, job.samples - first));
    const float* x = job.x + image * job.samples * matrix.columns + first * x_step;
    float* y = job.y + image * job.samples * matrix.rows + first * y_step;
    if (count > kTile / 2) {
      multiply_tile<kLanes, kTile>(job, x, y, count, begin, end, inputs);
    } else if (count > Lookup::kMostSamples) {
      multiply_tile<kLanes, kTile / 2>(job, x, y, count, begin, end, inputs);
    } else {
      for (int i = 0; i < count; ++i) multiply_sample<Lookup>(job, x + i * x_step, y + i * y_step, begin, end, inputs);
    }
    item += end - begin;
  }
}

#ifdef X86_DISPATCH
VBMI void with_vbmi(const Job& job, int64_t item, int64_t last, float* inputs) {
  multiply_items<16, Permutations>(job, item, last, inputs);
}
AVX512 void with_avx512(const Job& job, int64_t item, int64_t last, float* inputs) {
  multiply_items<16, Gathers>(job, item, last, inputs);
}
AVX2 void with_avx2(const Job& job, int64_t item, int64_t last, float* inputs) {
  multiply_items<8, Gathers>(job, item, last, inputs);
}
#endif

auto best_up_to([[maybe_unused]] int level) {
#ifdef X86_DISPATCH
  if (level >= 3 && kHasVbmi) return with_vbmi;
  if (level >= 2 && kHasAvx512) return with_avx512;
  if (level >= 1 && kHasAvx2) return with_avx2;
#endif
  return multiply_items<kBaseLanes, Loads>;
}

void add_block(Panel& panel, const float* block, int64_t stride, int width) {
  std::array<int, kPanel> counts{}, order;
  for (int i = 0; i < panel.rows; ++i)
    counts[i] = width - int(std::count(block + i * stride, block + i * stride + width, 0.0f));
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return counts[a] > counts[b]; });
  int bands = 0;
  for (int first = 0; first < kPanel && counts[order[first]] > 0; first += kBand, ++bands) {
    Band band{{}, counts[order[first]]};
    const size_t start = panel.values.size();
    panel.values.resize(start + band.steps);
    panel.columns.resize(panel.values.size() * kBand);
    for (int lane = 0; lane < kBand; ++lane) {
      const int row = order[first + lane];
      band.rows[lane] = uint8_t(row < panel.rows ? row : 0);  // what lies beyond the panel adds zeros to row 0
      size_t step = start;
      for (int j = 0; row < panel.rows && j < width; ++j) {
        if (block[row * stride + j] == 0) continue;
        panel.values[step].lanes[lane] = block[row * stride + j];
        panel.columns[step++ * kBand + lane] = uint8_t(j);
      }
    }
    panel.bands.push_back(band);
  }
  panel.bands_of_block.push_back(bands);
}

}  // namespace

SparseMatrix::SparseMatrix(const float* dense, int64_t rows, int64_t columns) : rows(rows), columns(columns) {
  block_width = std::max<int64_t>(ceil_div(columns, std::max<int64_t>(ceil_div(columns, kBlock), 1)), 1);
  const int64_t pairs = std::max<int64_t>(ceil_div(rows, 2 * kPanel), 1);  // an even count shares well among threads
  const int64_t height = ceil_div(rows, 2 * pairs * kBand) * kBand;
  for (int64_t row = 0; row < rows; row += height) {
    Panel panel{row, std::min(height, rows - row), {}, {}, {}, {}};
    for (int64_t column = 0; column < columns; column += block_width) {
      add_block(panel, dense + row * columns + column, columns, int(std::min(block_width, columns - column)));
    }
    entries += panel.columns.size();
    panel.values.resize(panel.values.size() + 3);  // `Permutations` reads four steps at a time
    panel.columns.resize(panel.values.size() * kBand);
    panel.values.shrink_to_fit(), panel.columns.shrink_to_fit();
    panels.push_back(std::move(panel));
  }
}

void SparseMatrix::multiply(const float* x, const float* bias, float* y, int64_t images, int64_t samples, bool planar,
                            int level) const {
  const Job job{*this, x, bias, y, samples, ceil_div(samples, kTile), planar};
  const int64_t items = images * job.tiles_of_image * int64_t(panels.size());
  const int64_t work_of_item =
      std::max<int64_t>(entries * std::min<int64_t>(samples, 8) / std::max<int64_t>(panels.size(), 1), 1);
  const auto run = [&, multiply = best_up_to(level)](int64_t begin, int64_t end) {
    struct alignas(64) Line {
      float samples[kTile];
    };
    thread_local std::vector<Line> inputs;
    if (int64_t(inputs.size()) < columns + kBlock) inputs.resize(columns + kBlock);
    multiply(job, begin, end, inputs.front().samples);
  };
  if (items * work_of_item < kWorkPerThread) return run(0, items);
  torch::stable::parallel_for(0, items, 1, run);
}

}  // namespace splitting
