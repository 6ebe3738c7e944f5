// The stem's filter bank and its envelope, log(1 + sum(|convolve(signal, kernel)|)), summed over groups of steps.
// The filters' outputs are the model's largest array. Here they exist only in small blocks, and their signs are kept.

#include <algorithm>
#include <cstdint>

#include "calls.h"
#include "matrices.h"
#include "patches.h"
#include "vectors.h"

namespace sleepfc::envelope {

constexpr int64_t kPool = 5, kStride = 5;  // `envelope.py` has the same numbers.
constexpr int64_t kBlockSteps = 24;
constexpr uint32_t kSign = 1U << 31U;

// Calls use(first step, steps, patches, bands) for each block of a span. `bands` has room for the filters' outputs.
template <typename Use>
void ForEachBlock(const Array& signal, Span span, int64_t taps, int64_t filters, int64_t before, Use use) {
  const int64_t start = span.first * kPool * kStride - before;
  const Patches patches(signal, span.window, start, span.steps * kPool, taps, kStride);
  const Scratch bands(kBlockSteps * kPool, filters);
  for (int64_t first = 0; first < span.steps; first += kBlockSteps) {
    use(first, std::min(kBlockSteps, span.steps - first), patches.From(first * kPool), Output(bands));
  }
}

// Each number in `signs` holds a bit for each step of its group.
ffi::Future Forward(ffi::ThreadPool pool, Array signal, Array kernel, Result y, Result signs, int64_t before) {
  const int64_t taps = kernel.shape[0], filters = kernel.shape[2];
  return ForEachSpan(pool, y, [=](Span span) {
    const Output out = span.In(y), kept = span.In(signs);
    const Scratch zeros(1, filters);
    ForEachBlock(signal, span, taps, filters, before, [&](int64_t first, int64_t steps, Input patches, Output bands) {
      LargeProduct(patches, {kernel.data, filters}, {steps * kPool, taps, filters}, {zeros.data, 0}, bands);
      for (int64_t step = 0; step < steps; ++step) {
        for (int64_t c = 0; c < filters; c += kLanes) {
          Vector total{};
          Bits negative{};
          for (int64_t i = 0; i < kPool; ++i) {
            const auto band = BitCast<Bits>(Load(bands.At(step * kPool + i) + c));
            total += BitCast<Vector>(band & ~kSign);
            negative |= (band & kSign) >> i;
          }
          Store(out.At(first + step) + c, Log(1 + total));
          Store(kept.At(first + step) + c, BitCast<Vector>(negative));
        }
      }
    });
  });
}

// `d_kernel` is for `AddUp`, with a row for each span.
ffi::Future Backward(ffi::ThreadPool pool, Array signal, Array y, Array signs, Array d_y, Result d_kernel,
                     int64_t before) {
  const int64_t filters = y.shape[2], taps = d_kernel.shape[2] / filters;
  const auto task = [=](Span span) {
    const Output out = span.In(y), kept = span.In(signs), d_out = span.In(d_y), sums{span.Zeroed(d_kernel), filters};
    ForEachBlock(signal, span, taps, filters, before, [&](int64_t first, int64_t steps, Input patches, Output d_bands) {
      for (int64_t step = 0; step < steps; ++step) {
        for (int64_t c = 0; c < filters; c += kLanes) {
          const Vector d_total = Load(d_out.At(first + step) + c) * Exp2(-kLog2E * Load(out.At(first + step) + c));
          const auto negative = BitCast<Bits>(Load(kept.At(first + step) + c));
          for (int64_t i = 0; i < kPool; ++i) {
            Store(d_bands.At(step * kPool + i) + c, BitCast<Vector>(BitCast<Bits>(d_total) ^ (negative << i & kSign)));
          }
        }
      }
      AddProduct(patches.Transposed(), d_bands, {taps, steps * kPool, filters}, sums);
    });
  };
  return ForEachSpan(pool, y, task, AddingUp(d_kernel));
}

SLEEPFC_KERNEL(envelope_forward, Forward);
SLEEPFC_KERNEL(envelope_backward, Backward);

}  // namespace sleepfc::envelope
