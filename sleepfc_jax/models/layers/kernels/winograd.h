// A convolution in Winograd's form F(4, 3), which saves up to half the multiplications (Lavin and Gray 2016).
// Six steps of the input give four of the output. Input and kernel are each mixed into six matrices, these are
// multiplied in pairs, and the six products are mixed into the output.
// A longer kernel is cut into pieces of three taps. Each piece reads the input three steps later than the one before,
// and those shifted inputs lie side by side as if they were further channels.

#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "calls.h"
#include "matrices.h"
#include "patches.h"
#include "vectors.h"

namespace sleepfc::winograd {

constexpr size_t kTaps = 3, kSteps = 4, kTerms = kSteps + kTaps - 1;

template <size_t kFrom, size_t kTo>
using Mixture = std::array<std::array<float, kFrom>, kTo>;

template <size_t kFrom, size_t kTo>
constexpr Mixture<kTo, kFrom> Transposed(const Mixture<kFrom, kTo>& mixture) {
  Mixture<kTo, kFrom> transposed{};
  for (size_t i = 0; i < kFrom * kTo; ++i) transposed[i / kTo][i % kTo] = mixture[i % kTo][i / kTo];
  return transposed;
}

// They interpolate at 0, 1, -1, 2, -2 and infinity.
constexpr Mixture<kTerms, kTerms> kOfInput{
    {
        {4, 0, -5, 0, 1, 0},
        {0, -4, -4, 1, 1, 0},
        {0, 4, -4, -1, 1, 0},
        {0, -2, -1, 2, 1, 0},
        {0, 2, -1, -2, 1, 0},
        {0, 4, 0, -5, 0, 1},
    },
};
constexpr Mixture<kTaps, kTerms> kOfKernel{
    {
        {1.F / 4, 0, 0},
        {-1.F / 6, -1.F / 6, -1.F / 6},
        {-1.F / 6, 1.F / 6, -1.F / 6},
        {1.F / 24, 1.F / 12, 1.F / 6},
        {1.F / 24, -1.F / 12, 1.F / 6},
        {0, 0, 1},
    },
};
constexpr Mixture<kTerms, kSteps> kToOutput{
    {
        {1, 1, 1, 1, 1, 0},
        {0, 1, -1, 2, -2, 0},
        {0, 1, 1, 4, 4, 0},
        {0, 1, -1, 8, -8, 1},
    },
};
constexpr auto kOfOutput = Transposed(kToOutput);
constexpr auto kToKernel = Transposed(kOfKernel);

// Calls put(i, vector) for each row of the mixture, which weighs the vectors that get(j) gives.
template <size_t kFrom, size_t kTo, typename Get, typename Put>
[[gnu::always_inline]] inline void Mix(const Mixture<kFrom, kTo>& mixture, Get get, Put put) {
  std::array<Vector, kFrom> inputs;
#pragma GCC unroll 6
  for (size_t j = 0; j < inputs.size(); ++j) inputs[j] = get(static_cast<int64_t>(j));
#pragma GCC unroll 6
  for (size_t i = 0; i < kTo; ++i) {
    Vector sum = Broadcast(-0.F);  // Adding to this zero is free, because it changes nothing.
#pragma GCC unroll 6
    for (size_t j = 0; j < inputs.size(); ++j) {
      if (mixture[i][j] != 0) sum += mixture[i][j] * inputs[j];
    }
    put(static_cast<int64_t>(i), sum);
  }
}

constexpr int64_t Pieces(int64_t taps) { return (taps + 2) / 3; }

// Mixing pays if there are enough channels, and enough steps to share the mixed kernel. Four taps would save too
// little.
inline bool Pays(const Array& x, int64_t taps, int64_t width) {
  const int64_t channels = x.shape[2];
  const bool is_wide = channels % kLanes == 0 && std::min(channels, width) >= 48;
  return is_wide && (taps == kTaps ? x.shape[1] >= 96 : taps > 4 && x.shape[1] >= 24);
}

// The row of a kernel of (taps * channels, width) that belongs to one tap of a piece, and one of its shifted channels.
constexpr int64_t KernelRow(int64_t tap, int64_t shifted, int64_t channels) {
  return (shifted / channels * 3 + tap) * channels + shifted % channels;
}

static thread_local std::array<std::vector<Vector>, 2> kept;

// Six matrices with a row for each group of four steps. A thread has one of each kind, and its memory is used again.
struct Terms {
  enum Kind : uint8_t { kInput, kOutput };
  int64_t groups;
  Output first;

  // Rows get a spare vector, so that their addresses don't all compete for one part of the cache.
  Terms(Kind kind, Span span, int64_t columns) : groups((span.steps + 3) / 4), first{nullptr, columns + kLanes} {
    kept[kind].resize(std::max<size_t>(kept[kind].size(), kTerms * (groups + 1) * first.row_stride / kLanes));
    first.data = reinterpret_cast<float*>(kept[kind].data());
  }
  Output operator[](int64_t term) const { return first.From(term * (groups + 1)); }
};

[[gnu::noinline]] inline Terms MixInput(const Array& x, Span span, int64_t before, int64_t pieces) {
  const int64_t channels = x.shape[2];
  const Terms terms(Terms::kInput, span, pieces * channels);
  const Patches patches(x, span.window, span.first - before, 4 * terms.groups, 3 * pieces);
  for (int64_t group = 0; group < terms.groups; ++group) {
    for (int64_t piece = 0; piece < pieces; ++piece) {
      const Input steps = patches.From(4 * group + 3 * piece);
      for (int64_t c = 0; c < channels; c += kLanes) {
        Mix(
            kOfInput, [&](int64_t i) { return Load(steps.At(i) + c); },
            [&](int64_t term, Vector sum) { Store(terms[term].At(group) + piece * channels + c, sum); });
      }
    }
  }
  return terms;
}

// The six matrices of a kernel. Each is cut into panels that are contiguous, as `LargeProduct` would copy them.
class Kernel {
 public:
  Kernel(Input kernel, int64_t taps, int64_t channels, int64_t width)
      : pieces_(Pieces(taps)), inner_(pieces_ * channels), width_(width), panels_(1, int64_t{kTerms} * inner_ * width) {
    ForEachPanel(width, [&](int64_t left, int64_t columns) {
      for (int64_t row = 0; row < inner_; ++row) {
        for (int64_t c = 0; c < columns; c += kLanes) {
          Mix(
              kOfKernel,
              [&](int64_t tap) {
                const int64_t from = KernelRow(tap, row, channels);
                return from < taps * channels ? Load(kernel.At(from) + left + c) : Vector{};
              },
              [&](int64_t term, Vector sum) { Store(Panel(term, left, columns).At(row) + c, sum); });
        }
      }
    });
  }

  void Convolve(const Array& x, int64_t before, const float* bias, Span span, Output y) const {
    const Terms inputs = MixInput(x, span, before, pieces_), products(Terms::kOutput, span, width_);
    for (int64_t term = 0; term < int64_t{kTerms}; ++term) {
      ForEachPanel(width_, [&](int64_t left, int64_t columns) {
        const Sizes sizes{inputs.groups, inner_, columns};
        Product(inputs[term], Panel(term, left, columns), sizes, products[term].From(0, left));
      });
    }
    for (int64_t group = 0, width = width_; group < inputs.groups; ++group) {
      for (int64_t c = 0; c < width; c += kLanes) {
        Mix(
            kToOutput, [&](int64_t term) { return Load(products[term].At(group) + c); },
            [&](int64_t i, Vector sum) {
              if (4 * group + i < span.steps) Store(y.At(4 * group + i) + c, sum + Load(bias + c));
            });
      }
    }
  }

 private:
  Output Panel(int64_t term, int64_t left, int64_t columns) const {
    return {panels_.data + (term * width_ + left) * inner_, columns};
  }

  int64_t pieces_, inner_, width_;
  Scratch panels_;
};

// The kernel's gradient, summed over spans. It is the same calculation backwards.
class Gradient {
 public:
  Gradient(int64_t taps, int64_t channels, int64_t width)
      : taps_(taps),
        channels_(channels),
        inner_(Pieces(taps) * channels),
        width_(width),
        sums_(int64_t{kTerms} * inner_, width) {}

  void Add(const Array& x, int64_t before, Span span, Input d_y) const {
    const Terms inputs = MixInput(x, span, before, Pieces(taps_)), outputs(Terms::kOutput, span, width_);
    for (int64_t group = 0, width = width_; group < inputs.groups; ++group) {
      for (int64_t c = 0; c < width; c += kLanes) {
        Mix(
            kOfOutput,
            [&](int64_t i) { return 4 * group + i < span.steps ? Load(d_y.At(4 * group + i) + c) : Vector{}; },
            [&](int64_t term, Vector sum) { Store(outputs[term].At(group) + c, sum); });
      }
    }
    for (int64_t term = 0; term < int64_t{kTerms}; ++term) {
      const Output sums = sums_.From(term * inner_);
      LargeProduct(inputs[term].Transposed(), outputs[term], {inner_, inputs.groups, width_}, sums, sums);
    }
  }

  void Write(Output d_kernel) const {
    for (int64_t row = 0; row < inner_; ++row) {
      for (int64_t c = 0; c < width_; c += kLanes) {
        Mix(
            kToKernel, [&](int64_t term) { return Load(sums_.At(term * inner_ + row) + c); },
            [&](int64_t tap, Vector sum) {
              const int64_t to = KernelRow(tap, row, channels_);
              if (to < taps_ * channels_) Store(d_kernel.At(to) + c, sum);
            });
      }
    }
  }

 private:
  int64_t taps_, channels_, inner_, width_;
  Scratch sums_;
};

}  // namespace sleepfc::winograd
