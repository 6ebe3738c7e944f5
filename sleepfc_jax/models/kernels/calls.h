// How XLA calls a kernel, and how the kernel uses XLA's threads.

#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>

#include "matrices.h"
#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace sleepfc {

namespace ffi = xla::ffi;

using Array = ffi::Buffer<ffi::F32>;
using Result = ffi::Result<Array>;

// Tells XLA that a kernel takes the thread pool, then this many arrays, then this many results.
template <int kArrays, int kResults>
auto Signature() {
  if constexpr (kResults > 0) {
    return Signature<kArrays, kResults - 1>().template Ret<Array>();
  } else if constexpr (kArrays > 0) {
    return Signature<kArrays - 1, 0>().template Arg<Array>();
  } else {
    return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>();
  }
}

// Calls task(i) for each i below `count`. A task belongs to one thread, so results don't depend on how many there are.
// It returns a future, because a thread of the pool that waited for the others could deadlock the pool.
template <typename Task>
ffi::Future InParallel(ffi::ThreadPool& pool, int64_t count, Task task) {
  const int64_t workers = std::max<int64_t>(1, std::min(count, pool.num_threads()));
  ffi::CountDownPromise running(workers);
  ffi::Future finished(running);
  auto work = [=, next = std::make_shared<std::atomic<int64_t>>(0)]() mutable {
    for (int64_t i = (*next)++; i < count; i = (*next)++) task(i);
    running.CountDown();
  };
  for (int64_t i = 1; i < workers; ++i) pool.Schedule(decltype(work)(work));
  work();
  return finished;
}

// XLA maps its memory afresh for each dispatch, and touching gigabytes in small pages takes seconds.
// NumPy gives its large arrays the same advice.
inline void PreferHugePages([[maybe_unused]] const Array& array) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = size_t{2} << 20U;
  void* start = array.untyped_data();
  size_t size = array.size_bytes();
  if (std::align(kHugePage, kHugePage, start, size) == nullptr) return;
  madvise(start, size / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

constexpr int64_t kSpanSteps = 256;  // `library.py` has the same number.

// A run of one window's steps, in arrays of (batch, steps, channels). Spans are the tasks that threads share.
struct Span {
  int64_t index, window, first, steps;

  static int64_t PerWindow(const Array& array) { return (array.dimensions()[1] + kSpanSteps - 1) / kSpanSteps; }
  static int64_t Count(const Array& array) { return array.dimensions()[0] * PerWindow(array); }
  static Span Of(const Array& array, int64_t index) {
    const int64_t length = array.dimensions()[1], spans = PerWindow(array), place = index % spans;
    const int64_t first = place * length / spans;
    return {index, index / spans, first, (place + 1) * length / spans - first};
  }

  // The span's part of an array that has `ratio` steps for each of its own.
  Output In(const Array& array, int64_t ratio = 1) const {
    const int64_t channels = array.dimensions()[2];
    return {array.typed_data() + (window * array.dimensions()[1] + first * ratio) * channels, channels};
  }

  // Clears and returns the span's row in an array of (batch, spans, channels), whose rows the caller adds up.
  float* Zeroed(const Array& sums) const {
    const int64_t channels = sums.dimensions()[2];
    float* const row = sums.typed_data() + index * channels;
    std::fill_n(row, channels, 0.F);
    return row;
  }
};

template <typename Task>
ffi::Future ForEachSpan(ffi::ThreadPool& pool, const Array& array, Task task) {
  return InParallel(pool, Span::Count(array), [=](int64_t index) mutable { task(Span::Of(array, index)); });
}

}  // namespace sleepfc
