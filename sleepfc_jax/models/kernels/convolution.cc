// A convolution of stride 1 over (batch, steps, channels), and its kernel's gradient. Its width is whole vectors.
// The inputs of one output step are contiguous, so each is a matrix product whose rows overlap in memory.

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "calls.h"
#include "matrices.h"
#include "vectors.h"

namespace sleepfc::convolution {

constexpr int64_t kPanelRows = 128;

// out = start + a b. It copies b a panel at a time, so that the part in use is contiguous and stays in the cache.
void LargeProduct(Input a, Input b, Sizes sizes, Input start, Output out) {
  std::array<Vector, kPanelRows * kTileVectors> vectors;
  const Output panel{reinterpret_cast<float*>(vectors.data()), kTileColumns};
  for (int64_t left = 0; left < sizes.columns; left += kTileColumns) {
    const int64_t columns = std::min(kTileColumns, sizes.columns - left);
    const Output to = out.From(0, left);
    Input from = start.From(0, left);
    for (int64_t top = 0; top < sizes.inner; top += kPanelRows, from = to) {
      const int64_t rows = std::min(kPanelRows, sizes.inner - top);
      Copy(b.From(top, left), rows, columns, panel);
      Multiply(a.From(0, top), panel, {sizes.rows, rows, columns}, [from, to](int64_t row, int64_t column, Vector sum) {
        Store(to.At(row) + column, Load(from.At(row) + column) + sum);
      });
    }
  }
}

// A matrix with a row of inputs for each step of the span. Where it passes the window's ends, `padded` holds a copy.
Input Patches(const Array& x, Span span, int64_t taps, int64_t before, std::vector<float>& padded) {
  const int64_t length = x.dimensions()[1], channels = x.dimensions()[2];
  const int64_t start = span.first - before, end = start + span.steps + taps - 1;
  const Input window{x.typed_data() + span.window * length * channels, channels};
  if (start >= 0 && end <= length) return window.From(start);

  padded.assign((end - start) * channels, 0);
  const int64_t from = std::max<int64_t>(start, 0), to = std::min(end, length);
  if (from < to) std::copy(window.At(from), window.At(to), padded.data() + (from - start) * channels);
  return {padded.data(), channels};
}

ffi::Future Convolve(ffi::ThreadPool pool, Array x, Array kernel, Array bias, Result y, int64_t before) {
  const int64_t taps = kernel.dimensions()[0], inputs = taps * kernel.dimensions()[1], width = kernel.dimensions()[2];
  PreferHugePages(*y);
  return ForEachSpan(pool, *y, [=](Span span) mutable {
    std::vector<float> padded;
    LargeProduct(Patches(x, span, taps, before, padded), {kernel.typed_data(), width}, {span.steps, inputs, width},
                 {bias.typed_data(), 0}, span.In(*y));
  });
}

// The result is (parts, taps, channels, width). Each part covers a share of the steps, and the caller adds them up.
ffi::Future KernelGradient(ffi::ThreadPool pool, Array x, Array d_y, Result d_kernel, int64_t before) {
  const int64_t parts = d_kernel->dimensions()[0], taps = d_kernel->dimensions()[1], inputs = taps * x.dimensions()[2];
  const int64_t width = d_y.dimensions()[2], spans = Span::Count(d_y);
  return InParallel(pool, parts, [=](int64_t part) mutable {
    const Output sums{d_kernel->typed_data() + part * inputs * width, width};
    std::fill_n(sums.data, inputs * width, 0.F);
    std::vector<float> padded;
    for (int64_t index = part * spans / parts; index < (part + 1) * spans / parts; ++index) {
      const Span span = Span::Of(d_y, index);
      LargeProduct(Patches(x, span, taps, before, padded).Transposed(), span.In(d_y), {inputs, span.steps, width}, sums,
                   sums);
    }
  });
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(convolve, Convolve, (Signature<3, 1>().Attr<int64_t>("before")));
XLA_FFI_DEFINE_HANDLER_SYMBOL(kernel_gradient, KernelGradient, (Signature<2, 1>().Attr<int64_t>("before")));

}  // namespace sleepfc::convolution
