// A convolution of stride 1 over (batch, steps, channels), and its gradients. Its width is whole vectors.
// The inputs of one output step are contiguous, so each is a matrix product whose rows overlap in memory.

#include <algorithm>
#include <cstdint>
#include <memory>

#include "calls.h"
#include "matrices.h"
#include "patches.h"
#include "vectors.h"

namespace sleepfc::convolution {

void ConvolveSpan(const Array& x, Input kernel, int64_t taps, int64_t before, Input bias, Span span, const Array& y) {
  const Patches patches(x, span.window, span.first - before, span.steps, taps);
  LargeProduct(patches, kernel, {span.steps, taps * x.shape[2], y.shape[2]}, bias, span.In(y));
}

ffi::Future Forward(ffi::ThreadPool pool, Array x, Array kernel, Array bias, Result y, int64_t before) {
  const int64_t taps = kernel.shape[0], width = kernel.shape[2];
  PreferHugePages(y);
  return ForEachSpan(pool, y,
                     [=](Span span) { ConvolveSpan(x, {kernel.data, width}, taps, before, {bias.data, 0}, span, y); });
}

// One call gives all three gradients, because a small model's time goes on the number of calls.
// `d_weights` is for `AddUp`. Each of its rows holds the kernel's and then the bias's gradient over a part of the
// steps. `d_x` has its channels in whole vectors, and has no steps if it is not wanted.
ffi::Future Backward(ffi::ThreadPool pool, Array x, Array kernel, Array d_y, Result d_x, Result d_weights,
                     int64_t before) {
  const int64_t taps = kernel.shape[0], channels = kernel.shape[1], width = kernel.shape[2];
  const int64_t parts = d_weights.shape[1], inputs = taps * channels, spans = Span::Count(d_y);

  // The input's gradient is a convolution too, with the kernel reversed and transposed, and a last row of zeros for
  // bias.
  const auto reversed = std::make_shared<Scratch>(taps * width + 1, d_x.shape[2]);
  for (int64_t tap = 0; tap < taps; ++tap) {
    const Input matrix{kernel.data + (taps - 1 - tap) * channels * width, width};
    Copy(matrix.Transposed(), width, channels, reversed->From(tap * width));
  }
  PreferHugePages(d_x);

  const auto task = [=](int64_t part) {
    if (part >= parts) {
      const Input zeros{reversed->At(taps * width), 0};
      ConvolveSpan(d_y, *reversed, taps, taps - 1 - before, zeros, Span::Of(d_x, part - parts), d_x);
      return;
    }
    const Output sums{d_weights.data + part * (inputs + 1) * width, width};
    std::fill_n(sums.data, (inputs + 1) * width, 0.F);
    for (int64_t index = part * spans / parts; index < (part + 1) * spans / parts; ++index) {
      const Span span = Span::Of(d_y, index);
      const Patches patches(x, span.window, span.first - before, span.steps, taps);
      const Input d_out = span.In(d_y);
      LargeProduct(patches.Transposed(), d_out, {inputs, span.steps, width}, sums, sums);
      for (int64_t step = 0; step < span.steps; ++step) {
        for (int64_t c = 0; c < width; c += kLanes) Add(sums.At(inputs, c), Load(d_out.At(step, c)));
      }
    }
  };
  return InParallel(pool, parts + Span::Count(d_x), task, AddingUp(d_weights));
}

SLEEPFC_KERNEL(convolution_forward, Forward);
SLEEPFC_KERNEL(convolution_backward, Backward);

}  // namespace sleepfc::convolution
