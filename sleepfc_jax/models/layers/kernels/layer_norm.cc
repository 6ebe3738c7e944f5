// Layer norm over the channels of (batch, steps, channels), which are whole vectors.

#include <cmath>
#include <cstdint>

#include "calls.h"
#include "matrices.h"
#include "vectors.h"

namespace sleepfc::layer_norm {

// The mean over the channels of term(c), which gives the vector that starts at channel c.
template <typename Term>
float Mean(int64_t channels, Term term) {
  Vector sums{};
  for (int64_t c = 0; c < channels; c += kLanes) sums += term(c);
  return SumLanes(sums) / static_cast<float>(channels);
}

// One step, brought to a mean of 0 and a variance of 1.
struct Standardised {
  const float* x;
  float mean, gain;

  Standardised(const float* x, int64_t channels, float epsilon) : x(x) {
    mean = Mean(channels, [&](int64_t c) { return Load(x + c); });
    const float variance = Mean(channels, [&](int64_t c) { return Centred(c) * Centred(c); });
    gain = 1 / std::sqrt(variance + epsilon);
  }
  Vector Centred(int64_t c) const { return Load(x + c) - mean; }
  Vector operator()(int64_t c) const { return Centred(c) * gain; }
};

ffi::Future Forward(ffi::ThreadPool pool, Array x, Array scales, Array biases, Result y, float epsilon) {
  const int64_t channels = x.shape[2];
  return ForEachSpan(pool, x, [=](Span span) {
    const Output in = span.In(x), out = span.In(y);
    const float *scale = scales.data, *bias = biases.data;
    for (int64_t step = 0; step < span.steps; ++step) {
      const Standardised z(in.At(step), channels, epsilon);
      for (int64_t c = 0; c < channels; c += kLanes) Store(out.At(step, c), z(c) * Load(scale + c) + Load(bias + c));
    }
  });
}

ffi::Future Backward(ffi::ThreadPool pool, Array x, Array scales, Array d_y, Result d_x, Result d_scales,
                     Result d_biases, float epsilon) {
  const int64_t channels = x.shape[2];
  const auto task = [=](Span span) {
    const Output in = span.In(x), d_out = span.In(d_y), d_in = span.In(d_x);
    const float* scale = scales.data;
    float *const d_scale = span.Zeroed(d_scales), *const d_bias = span.Zeroed(d_biases);
    for (int64_t step = 0; step < span.steps; ++step) {
      const Standardised z(in.At(step), channels, epsilon);
      const auto d_z = [&](int64_t c) { return Load(d_out.At(step, c)) * Load(scale + c); };
      const float mean = Mean(channels, d_z), along_z = Mean(channels, [&](int64_t c) { return d_z(c) * z(c); });
      for (int64_t c = 0; c < channels; c += kLanes) {
        Store(d_in.At(step, c), (d_z(c) - mean - along_z * z(c)) * z.gain);
        Add(d_scale + c, Load(d_out.At(step, c)) * z(c));
        Add(d_bias + c, Load(d_out.At(step, c)));
      }
    }
  };
  return ForEachSpan(pool, x, task, AddingUp(d_scales, d_biases));
}

SLEEPFC_KERNEL(layer_norm_forward, Forward);
SLEEPFC_KERNEL(layer_norm_backward, Backward);

}  // namespace sleepfc::layer_norm
