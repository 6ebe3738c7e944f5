// What follows each of the pyramid's convolutions: batch norm's sums, and max_pool(prelu(x * gain + shift)).
// Each is one pass over (batch, steps, channels), whose channels are whole vectors.

#include <cstdint>

#include "calls.h"
#include "matrices.h"
#include "vectors.h"

namespace sleepfc::activation {

ffi::Future Sums(ffi::ThreadPool pool, Array x, Result sums, Result squares) {
  const int64_t channels = x.shape[2];
  const auto task = [=](Span span) {
    const Input in = span.In(x);
    float *const sum = span.Zeroed(sums), *const square = span.Zeroed(squares);
    for (int64_t step = 0; step < span.steps; ++step) {
      for (int64_t c = 0; c < channels; c += kLanes) {
        const Vector value = Load(in.At(step) + c);
        Add(sum + c, value);
        Add(square + c, value * value);
      }
    }
  };
  return ForEachSpan(pool, x, task, AddingUp(sums, squares));
}

// The activation of one vector of channels in one window.
struct Activation {
  Vector gain, shift, slope;

  Vector Affine(Vector x) const { return x * gain + shift; }
  Vector Slope(Vector x) const { return Affine(x) >= 0 ? Broadcast(1) : slope; }
  Vector operator()(Vector x) const { return Affine(x) * Slope(x); }

  Vector Greatest(Input x, int64_t steps) const {
    Vector peak = (*this)(Load(x.data));
    for (int64_t i = 1; i < steps; ++i) {
      const Vector active = (*this)(Load(x.At(i)));
      peak = active != active ? active : Max(active, peak);  // A NaN wins, as it does in JAX.
    }
    return peak;
  }
};

// Calls use(step, channel, activation) for each vector of a span.
template <typename Use>
void ForEachVector(Span span, const Array& gains, const Array& shifts, const Array& slopes, Use use) {
  const int64_t channels = gains.shape[2];
  const float *gain = gains.data + span.window * channels, *shift = shifts.data + span.window * channels;
  const Vector slope = Broadcast(*slopes.data);
  for (int64_t step = 0; step < span.steps; ++step) {
    for (int64_t c = 0; c < channels; c += kLanes) use(step, c, Activation{Load(gain + c), Load(shift + c), slope});
  }
}

ffi::Future Forward(ffi::ThreadPool pool, Array x, Array gain, Array shift, Array slope, Result y) {
  const int64_t size = x.shape[1] / y.shape[1];
  PreferHugePages(y);
  return ForEachSpan(pool, y, [=](Span span) {
    const Output in = span.In(x, size), out = span.In(y);
    ForEachVector(span, gain, shift, slope, [=](int64_t step, int64_t c, Activation activation) {
      Store(out.At(step, c), activation.Greatest(in.From(step * size, c), size));
    });
  });
}

ffi::Future Backward(ffi::ThreadPool pool, Array x, Array gain, Array shift, Array slope, Array d_y, Result d_x,
                     Result d_gains, Result d_shifts, Result d_slopes) {
  const int64_t size = x.shape[1] / d_y.shape[1];
  PreferHugePages(d_x);
  const auto task = [=](Span span) {
    const Output in = span.In(x, size), d_out = span.In(d_y), d_in = span.In(d_x, size);
    float *const d_gain = span.Zeroed(d_gains), *const d_shift = span.Zeroed(d_shifts);
    float* const d_slope = span.Zeroed(d_slopes);
    ForEachVector(span, gain, shift, slope, [=](int64_t step, int64_t c, Activation activation) {
      const Input group = in.From(step * size, c);
      const Vector peak = activation.Greatest(group, size);
      // Steps that tie for the maximum share its gradient, as they do in JAX.
      Vector ties{};
      for (int64_t i = 0; i < size; ++i) ties = activation(Load(group.At(i))) < peak ? ties : ties + 1;
      const Vector share = Load(d_out.At(step, c)) / ties;

      for (int64_t i = 0; i < size; ++i) {
        const Vector value = Load(group.At(i));
        const Vector d_active = activation(value) < peak ? Vector{} : share;
        const Vector d_affine = d_active * activation.Slope(value);
        Store(d_in.At(step * size + i, c), d_affine * activation.gain);
        Add(d_gain + c, d_affine * value);
        Add(d_shift + c, d_affine);
        Add(d_slope + c, d_active * -Max(Vector{}, -activation.Affine(value)));
      }
    });
  };
  return ForEachSpan(pool, d_y, task, AddingUp(d_gains, d_shifts, d_slopes));
}

SLEEPFC_KERNEL(sums, Sums);
SLEEPFC_KERNEL(activation_forward, Forward);
SLEEPFC_KERNEL(activation_backward, Backward);

}  // namespace sleepfc::activation
