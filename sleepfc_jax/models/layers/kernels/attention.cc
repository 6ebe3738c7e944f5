// softmax(QK'/sqrt(d)) V and its gradients, a small block of scores at a time. Each head is one task.
// Scores are in units of log 2, so that the exponential is a power of two.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <numeric>

#include "calls.h"
#include "matrices.h"
#include "vectors.h"

namespace sleepfc::attention {

constexpr float kGreatestTotal = 0x1p64F;
constexpr int64_t kSampledKeys = 16;
// The scores exist only as blocks of kBlockRows x kTileColumns, which stay in the first cache.
constexpr int64_t kBlockRows = kLanes == 16 ? 64 : 72;

// Where one head lies in arrays of (batch, time, heads, channels).
struct Head {
  int64_t time, heads, depth, width, index;

  Head(const Array& query, const Array& value, int64_t index)
      : time(query.shape[1]), heads(query.shape[2]), depth(query.shape[3]), width(value.shape[3]), index(index) {}

  Output In(const Array& array) const {
    const int64_t channels = array.shape[3];
    return {array.data + (index / heads * time * heads + index % heads) * channels, heads * channels};
  }
  // Its place in an array of (batch, heads, time), in which no two threads write to one line of the cache.
  float* Row(const Array& array) const { return array.data + index * time; }
  float Scale() const { return 1 / std::sqrt(static_cast<float>(depth)); }
};

// block = 2^(a b - shift(row, column)), and use(column, vector) sees each vector of it.
template <typename Shift, typename Use>
void Weigh(Input a, Input b, Sizes sizes, Output block, Shift shift, Use use) {
  const auto weigh = [=](int64_t row, int64_t column, Vector score) {
    const Vector weight = Exp2(score - shift(row, column));
    Store(block.At(row) + column, weight);
    use(column, weight);
  };
  if constexpr (kRegisters == 32) {
    Multiply(a, b, sizes, weigh);
  } else {  // The exponential's constants would push the product's sums out of the registers.
    Product(a, b, sizes, block);
    for (int64_t row = 0; row < sizes.rows; ++row) {
      for (int64_t c = 0; c < sizes.columns; c += kLanes) weigh(row, c, Load(block.At(row) + c));
    }
  }
}

// Queries lie across the lanes, so a query's maximum and sum need no reduction within a vector.
void Forward(Head head, Input query, Input key, Input value, Output attended, float* log_total) {
  const int64_t time = head.time, depth = head.depth, width = head.width;
  const Scratch k(key, time, depth), v(value, time, width), weights(kBlockRows, kTileColumns);

  // Any shift that avoids overflow gives the same softmax, and a query's greatest score for the first few keys nearly
  // always does. If it fails, the block is computed again, and the rest of the head looks at all the keys.
  int64_t sampled = std::min(kSampledKeys, time);
  for (int64_t first = 0; first < time;) {
    const int64_t queries = std::min(kTileColumns, time - first), columns = WholeVectors(queries);
    const Scratch q(query.From(first).Transposed(), depth, queries, head.Scale() * kLog2E);
    const Scratch out(width + 1, queries), shifts(1, queries);  // The last row is the sum of the weights.
    float *const shift = shifts.data, *const total = out.At(width);
    std::fill_n(shift, columns, std::numeric_limits<float>::lowest());
    Multiply(k, q, {sampled, depth, columns}, [shift](int64_t /*row*/, int64_t column, Vector score) {
      Store(shift + column, Max(score, Load(shift + column)));
    });

    for (int64_t start = 0; start < time; start += kBlockRows) {
      const int64_t keys = std::min(kBlockRows, time - start);
      std::array<Vector, kTileVectors> sums{};  // One long sum would round more.
      Weigh(
          k.From(start), q, {keys, depth, columns}, weights,
          [shift](int64_t /*row*/, int64_t column) { return Load(shift + column); },
          [&sums](int64_t column, Vector weight) { sums[column / kLanes] += weight; });
      for (int64_t column = 0; column < columns; column += kLanes) Add(total + column, sums[column / kLanes]);
      AddProduct(v.From(start).Transposed(), weights, {width, keys, columns}, out);
    }
    if (sampled < time && !std::all_of(total, total + queries, [](float sum) { return sum < kGreatestTotal; })) {
      sampled = time;
      continue;
    }

    for (int64_t column = 0; column < columns; column += kLanes) {
      const Vector sum = Load(total + column), share = 1 / sum;
      for (int64_t row = 0; row < width; ++row) Store(out.At(row) + column, share * Load(out.At(row) + column));
      Add(shift + column, kLog2E * Log(sum));
    }
    Copy(out.Transposed(), queries, width, attended.From(first));
    std::copy_n(shift, queries, log_total + first);
    first += queries;
  }
}

struct Gradients {
  Output query, key, value;
};

// Keys lie across the lanes here, which makes four of the five products as wide as a tile.
void Backward(Head head, Input query, Input key, Input value, Input attended, const float* log_total, Input d_attended,
              Gradients d) {
  const int64_t time = head.time, depth = head.depth, width = head.width;
  const Scratch q(query, time, depth, head.Scale() * kLog2E), k(key, time, depth), d_out(d_attended, time, width);
  const Scratch d_q(time, depth), d_mean(1, time);
  const Scratch weights(kBlockRows, kTileColumns), d_scores(kBlockRows, kTileColumns);
  for (int64_t row = 0; row < time; ++row) {
    d_mean.data[row] = std::inner_product(attended.At(row), attended.At(row, width), d_out.At(row), 0.F);
  }

  for (int64_t first = 0; first < time; first += kTileColumns) {
    const int64_t keys = std::min(kTileColumns, time - first), columns = WholeVectors(keys);
    const Scratch k_t(key.From(first).Transposed(), depth, keys), v_t(value.From(first).Transposed(), width, keys);
    const Scratch d_k(depth, keys), d_v(width, keys);

    for (int64_t start = 0; start < time; start += kBlockRows) {
      const int64_t queries = std::min(kBlockRows, time - start);
      const Output p{weights.data, kTileColumns}, d_s{d_scores.data, kTileColumns};
      Weigh(
          q.From(start), k_t, {queries, depth, columns}, p,
          [shifts = log_total + start](int64_t row, int64_t /*column*/) { return shifts[row]; },
          [](int64_t /*column*/, Vector /*weight*/) {});
      Multiply(d_out.From(start), v_t, {queries, width, columns},
               [p, d_s, means = d_mean.At(0, start)](int64_t row, int64_t column, Vector d_weight) {
                 Store(d_s.At(row, column), Load(p.At(row, column)) * (d_weight - means[row]));
               });
      AddProduct(d_out.From(start).Transposed(), weights, {width, queries, columns}, d_v);
      AddProduct(q.From(start).Transposed(), d_scores, {depth, queries, columns}, d_k);
      AddProduct(d_scores, k.From(first), {queries, keys, WholeVectors(depth)}, d_q.From(start));
    }

    Copy(d_k.Transposed(), keys, depth, d.key.From(first), 1 / kLog2E);
    Copy(d_v.Transposed(), keys, width, d.value.From(first));
  }
  Copy(d_q, time, depth, d.query, head.Scale());
}

int64_t CountHeads(const Array& query) { return query.shape[0] * query.shape[2]; }

ffi::Future AllForward(ffi::ThreadPool pool, Array query, Array key, Array value, Result attended, Result log_total) {
  return InParallel(pool, CountHeads(query), [=](int64_t index) {
    const Head head(query, value, index);
    Forward(head, head.In(query), head.In(key), head.In(value), head.In(attended), head.Row(log_total));
  });
}

ffi::Future AllBackward(ffi::ThreadPool pool, Array query, Array key, Array value, Array attended, Array log_total,
                        Array d_attended, Result d_query, Result d_key, Result d_value) {
  return InParallel(pool, CountHeads(query), [=](int64_t index) {
    const Head head(query, value, index);
    Backward(head, head.In(query), head.In(key), head.In(value), head.In(attended), head.Row(log_total),
             head.In(d_attended), {head.In(d_query), head.In(d_key), head.In(d_value)});
  });
}

SLEEPFC_KERNEL(attention_forward, AllForward);
SLEEPFC_KERNEL(attention_backward, AllBackward);

}  // namespace sleepfc::attention
