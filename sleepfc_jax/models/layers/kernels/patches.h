// The inputs of a convolution, as a matrix whose rows overlap in memory.

#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "calls.h"
#include "matrices.h"

namespace sleepfc {

// Row i holds `taps` steps of one window of (batch, steps, channels), from step start + i * stride on.
// It is a view of the window, or of a copy with zeros if it passes the window's ends.
class Patches : public Input {
 public:
  Patches(const Array& x, int64_t window, int64_t start, int64_t rows, int64_t taps, int64_t stride = 1)
      : Input{nullptr, stride * x.shape[2]} {
    const int64_t length = x.shape[1], channels = x.shape[2], end = start + (rows - 1) * stride + taps;
    const Input steps{x.data + window * length * channels, channels};
    if (start >= 0 && end <= length) {
      data = steps.At(start);
      return;
    }
    padded_.assign((end - start) * channels, 0);
    const int64_t from = std::max<int64_t>(start, 0), to = std::min(end, length);
    if (from < to) std::copy(steps.At(from), steps.At(to), padded_.data() + (from - start) * channels);
    data = padded_.data();
  }
  Patches(const Patches&) = delete;
  Patches& operator=(const Patches&) = delete;

 private:
  std::vector<float> padded_;
};

}  // namespace sleepfc
