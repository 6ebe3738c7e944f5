// Views of matrices, and the one matrix product that all the kernels use.

#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "vectors.h"

namespace sleepfc {

// A tile of kTileRows x kTileVectors sums stays in registers, with room for the operands.
constexpr int64_t kTileRows = 4, kTileVectors = kRegisters == 32 ? 4 : 3, kTileColumns = kTileVectors * kLanes;

// A view of a matrix that it does not own.
template <typename Number>
struct View {
  Number* data;
  int64_t row_stride, column_stride = 1;

  Number* At(int64_t row, int64_t column = 0) const { return data + row * row_stride + column * column_stride; }
  View From(int64_t row, int64_t column = 0) const { return {At(row, column), row_stride, column_stride}; }
  View Transposed() const { return {data, column_stride, row_stride}; }
  operator View<const float>() const { return {data, row_stride, column_stride}; }
};
using Input = View<const float>;
using Output = View<float>;

// The product of a (rows, inner) and an (inner, columns) matrix.
struct Sizes {
  int64_t rows, inner, columns;
};

template <int64_t kRows, int64_t kVectors, typename Use>
[[gnu::always_inline]] inline void MultiplyRows(Input a, Input b, Sizes sizes, int64_t row, int64_t column, Use use) {
  for (; row + kRows <= sizes.rows; row += kRows) {
    std::array<std::array<Vector, kVectors>, kRows> sums{};
    for (int64_t i = 0; i < sizes.inner; ++i) {
      std::array<Vector, kVectors> across;
#pragma GCC unroll 4
      for (int64_t v = 0; v < kVectors; ++v) across[v] = InRegister(Load(b.At(i) + column + v * kLanes));
#pragma GCC unroll 32
      for (int64_t n = 0; n < kRows * kVectors; ++n) {
        const int64_t r = n / kVectors, v = n % kVectors;
        sums[r][v] += *a.At(row + r, i) * across[v];
      }
    }
#pragma GCC unroll 32
    for (int64_t n = 0; n < kRows * kVectors; ++n) {
      const int64_t r = n / kVectors, v = n % kVectors;
      use(row + r, column + v * kLanes, sums[r][v]);
    }
  }
  if constexpr (kRows > 1) MultiplyRows<(kRows > 2 ? 2 : 1), kVectors>(a, b, sizes, row, column, use);
}

// Calls use(row, column, vector) for each vector of the product. The rows of b are contiguous and whole vectors.
template <int64_t kVectors = kTileVectors, typename Use>
[[gnu::always_inline]] inline void Multiply(Input a, Input b, Sizes sizes, Use use, int64_t column = 0) {
  // A narrow tile has more rows, so that there are enough sums to hide a multiply-add's latency.
  constexpr int64_t kRows = std::max(kTileRows, 10 - 2 * kVectors);
  for (; column + kVectors * kLanes <= sizes.columns; column += kVectors * kLanes) {
    MultiplyRows<kRows, kVectors>(a, b, sizes, 0, column, use);
  }
  if constexpr (kVectors > 1) Multiply<kVectors - 1>(a, b, sizes, use, column);
}

[[gnu::noinline]] inline void Product(Input a, Input b, Sizes sizes, Output out) {
  Multiply(a, b, sizes, [out](int64_t row, int64_t column, Vector sum) { Store(out.At(row) + column, sum); });
}

[[gnu::noinline]] inline void AddProduct(Input a, Input b, Sizes sizes, Output total) {
  Multiply(a, b, sizes, [total](int64_t row, int64_t column, Vector sum) { Add(total.At(row) + column, sum); });
}

// Adds the sum of each column to `totals`.
[[gnu::noinline]] inline void AddRows(Input a, int64_t rows, int64_t columns, float* totals) {
  for (int64_t column = 0; column < columns; column += kLanes) {
    std::array<Vector, 4> sums{};  // Several, so that no addition waits for the one before it.
    int64_t row = 0;
    for (; row + 4 <= rows; row += 4) {
#pragma GCC unroll 4
      for (int64_t i = 0; i < 4; ++i) sums[i] += Load(a.At(row + i) + column);
    }
    for (; row < rows; ++row) sums[0] += Load(a.At(row) + column);
    Add(totals + column, sums[0] + sums[1] + (sums[2] + sums[3]));
  }
}

[[gnu::noinline]] inline void Copy(Input from, int64_t rows, int64_t columns, Output to, float scale = 1) {
  const int64_t in_vectors = from.column_stride == 1 && to.column_stride == 1 ? columns / kLanes * kLanes : 0;
  for (int64_t row = 0; row < rows; ++row) {
    int64_t column = 0;
    for (; column < in_vectors; column += kLanes) Store(to.At(row) + column, scale * Load(from.At(row) + column));
    for (; column < columns; ++column) *to.At(row, column) = scale * *from.At(row, column);
  }
}

// Calls use(left, columns) for panels of a tile's width. The last two share the rest, because one vector is slow.
template <typename Use>
void ForEachPanel(int64_t width, Use use) {
  for (int64_t left = 0, columns = 0; left < width; left += columns) {
    const int64_t rest = width - left;
    columns = rest > kTileColumns ? std::min(kTileColumns, WholeVectors(rest / 2)) : rest;
    use(left, columns);
  }
}

constexpr int64_t kPanelRows = 128;

// out = start + a b. It copies b a panel at a time, so that the part in use is contiguous and stays in the cache.
[[gnu::noinline]] inline void LargeProduct(Input a, Input b, Sizes sizes, Input start, Output out) {
  std::array<Vector, kPanelRows * kTileVectors> vectors;
  const Output panel{reinterpret_cast<float*>(vectors.data()), kTileColumns};
  ForEachPanel(sizes.columns, [&](int64_t left, int64_t columns) {
    const Output to = out.From(0, left);
    Input from = start.From(0, left);
    for (int64_t top = 0; top < sizes.inner; top += kPanelRows, from = to) {
      const int64_t rows = std::min(kPanelRows, sizes.inner - top);
      Copy(b.From(top, left), rows, columns, panel);
      Multiply(a.From(0, top), panel, {sizes.rows, rows, columns}, [from, to](int64_t row, int64_t column, Vector sum) {
        Store(to.At(row) + column, Load(from.At(row) + column) + sum);
      });
    }
  });
}

// A matrix of zeros whose rows are whole, aligned vectors.
class Scratch : public Output {
 public:
  Scratch(int64_t rows, int64_t columns)
      : Output{nullptr, WholeVectors(columns)}, vectors_(rows * row_stride / kLanes) {
    data = reinterpret_cast<float*>(vectors_.data());
  }
  Scratch(Input from, int64_t rows, int64_t columns, float scale = 1) : Scratch(rows, columns) {
    Copy(from, rows, columns, *this, scale);
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

 private:
  std::vector<Vector> vectors_;
};

}  // namespace sleepfc
