// A convolution of stride 1 over (batch, steps, channels), and its gradients. Its width is whole vectors.
// The inputs of one output step are contiguous, so each is a matrix product whose rows overlap in memory.

#include <algorithm>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>

#include "calls.h"
#include "matrices.h"
#include "patches.h"
#include "vectors.h"
#include "winograd.h"

namespace sleepfc::convolution {

// Returns the task that computes one span of y. The kernel and the bias must outlive it.
std::function<void(int64_t)> Convolving(Array x, Input kernel, int64_t taps, int64_t before, const float* bias,
                                        Array y) {
  const int64_t channels = x.shape[2], width = y.shape[2];
  if (y.shape[1] > 0 && winograd::Pays(x, taps, width)) {
    return [=, mixed = std::make_shared<winograd::Kernel>(kernel, taps, channels, width)](int64_t index) {
      const Span span = Span::Of(y, index);
      mixed->Convolve(x, before, bias, span, span.In(y));
    };
  }
  return [=](int64_t index) {
    const Span span = Span::Of(y, index);
    const Patches patches(x, span.window, span.first - before, span.steps, taps);
    LargeProduct(patches, kernel, {span.steps, taps * channels, width}, {bias, 0}, span.In(y));
  };
}

ffi::Future Forward(ffi::ThreadPool pool, Array x, Array kernel, Array bias, Result y, int64_t before) {
  PreferHugePages(y);
  const Input matrix{kernel.data, kernel.shape[2]};
  return InParallel(pool, Span::Count(y), Convolving(x, matrix, kernel.shape[0], before, bias.data, y));
}

// Writes the kernel's gradient over some spans, and below it the bias's.
void SumGradients(const Array& x, const Array& d_y, int64_t taps, int64_t before, int64_t first, int64_t end,
                  Output sums) {
  const int64_t inputs = taps * x.shape[2], width = d_y.shape[2];
  std::fill_n(sums.data, (inputs + 1) * width, 0.F);
  std::optional<winograd::Gradient> mixed;
  if (winograd::Pays(x, taps, width)) mixed.emplace(taps, x.shape[2], width);
  for (int64_t index = first; index < end; ++index) {
    const Span span = Span::Of(d_y, index);
    if (mixed) {
      mixed->Add(x, before, span, span.In(d_y));
    } else {
      const Patches patches(x, span.window, span.first - before, span.steps, taps);
      LargeProduct(patches.Transposed(), span.In(d_y), {inputs, span.steps, width}, sums, sums);
    }
    AddRows(span.In(d_y), span.steps, width, sums.At(inputs));
  }
  if (mixed) mixed->Write(sums);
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

  const auto of_input = Convolving(d_y, *reversed, taps, taps - 1 - before, reversed->At(taps * width), d_x);
  const auto task = [=, kept = reversed](int64_t part) {
    if (part >= parts) {
      of_input(part - parts);
      return;
    }
    const Output sums{d_weights.data + part * (inputs + 1) * width, width};
    SumGradients(x, d_y, taps, before, part * spans / parts, (part + 1) * spans / parts, sums);
  };
  return InParallel(pool, parts + Span::Count(d_x), task, AddingUp(d_weights));
}

SLEEPFC_KERNEL(convolution_forward, Forward);
SLEEPFC_KERNEL(convolution_backward, Backward);

}  // namespace sleepfc::convolution
