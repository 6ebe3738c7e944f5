// How XLA calls a kernel, and how the kernel uses XLA's threads.

#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <tuple>
#include <type_traits>
#include <utility>

#include "matrices.h"
#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace sleepfc {

namespace ffi = xla::ffi;

using Buffer = ffi::Buffer<ffi::F32>;

// A copy of a buffer's address and shape. XLA's own description is only valid until the kernel returns its future.
// After that, another device's call may write over it while this call's tasks are still running.
struct Array {
  float* data;
  std::array<int64_t, 4> shape{};

  explicit Array(const Buffer& buffer) : data(buffer.typed_data()) {
    std::copy_n(buffer.dimensions().begin(), std::min(buffer.dimensions().size(), shape.size()), shape.begin());
  }
};

struct Result : Array {
  using Array::Array;
};

// Hands out a call's arrays, results and setting in order, as the types of a kernel's parameters ask for them.
struct Arguments {
  ffi::RemainingArgs arrays;
  ffi::RemainingRets results;
  ffi::Dictionary attributes;
  size_t arrays_used = 0, results_used = 0;

  template <typename Parameter>
  [[gnu::noinline]] Parameter Next() {
    if constexpr (std::is_same_v<Parameter, Array>) {
      return Array(arrays.get<Buffer>(arrays_used++).value());
    } else if constexpr (std::is_same_v<Parameter, Result>) {
      return Result(*results.get<Buffer>(results_used++).value());
    } else {
      return attributes.get<Parameter>("setting").value();
    }
  }
};

template <typename... Parameters>
ffi::Future Apply(ffi::Future (*kernel)(ffi::ThreadPool, Parameters...), ffi::ThreadPool pool, Arguments arguments) {
  return std::apply(kernel, std::tuple{pool, arguments.Next<Parameters>()...});
}

template <auto kKernel>
ffi::Future Handle(ffi::ThreadPool pool, ffi::RemainingArgs arrays, ffi::RemainingRets results,
                   ffi::Dictionary attributes) {
  return Apply(kKernel, pool, {arrays, results, attributes});
}

// All kernels have one signature for XLA, because each further signature would take most of a second to compile.
#define SLEEPFC_KERNEL(name, kernel)                  \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(name, Handle<kernel>, \
                                ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs())

// Calls task(i) for each i below `count`, and then finish(). A task belongs to one thread, so results don't depend on
// how many there are. It returns a future, because a thread of the pool that waited for the others could deadlock it.
[[gnu::noinline]] inline ffi::Future InParallel(ffi::ThreadPool& pool, int64_t count, std::function<void(int64_t)> task,
                                                std::function<void()> finish = nullptr) {
  struct Job {
    std::function<void(int64_t)> task;
    std::function<void()> finish;
    std::atomic<int64_t> next, done;
    ffi::Promise promise;
  };
  const auto job = std::make_shared<Job>();
  job->task = std::move(task);
  job->finish = std::move(finish);
  ffi::Future finished(job->promise);
  // Whoever ends the last task ends the job. So a small job never waits for a thread that is still waking up.
  auto work = [job, count] {
    for (int64_t i = job->next++; i < count; i = job->next++) {
      job->task(i);
      if (++job->done < count) continue;
      if (job->finish) job->finish();
      job->promise.SetAvailable();
    }
  };
  if (count == 0) job->promise.SetAvailable();
  for (int64_t i = std::min(count, pool.num_threads()); i > 1; --i) pool.Schedule(decltype(work)(work));
  work();
  return finished;
}

// Tasks leave their sums in the rows of an array of (groups, rows, size). This adds each group's rows into its first.
[[gnu::noinline]] inline void AddUp(const Array& sums) {
  const int64_t rows = sums.shape[1], size = sums.shape[2];
  for (int64_t group = 0; group < sums.shape[0]; ++group) {
    const Output matrix{sums.data + group * rows * size, size};
    for (int64_t row = 1; row < rows; ++row) {
      for (int64_t c = 0; c < size; c += kLanes) Add(matrix.At(0, c), Load(matrix.At(row, c)));
    }
  }
}

// XLA maps its memory afresh for each dispatch, and touching gigabytes in small pages takes seconds.
// NumPy gives its large arrays the same advice. The array is (batch, steps, channels).
inline void PreferHugePages([[maybe_unused]] const Array& array) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = size_t{2} << 20U;
  void* start = array.data;
  size_t size = array.shape[0] * array.shape[1] * array.shape[2] * sizeof(float);
  if (std::align(kHugePage, kHugePage, start, size) == nullptr) return;
  madvise(start, size / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

constexpr int64_t kSpanSteps = 256;  // `library.py` has the same number.

// A run of one window's steps, in arrays of (batch, steps, channels). Spans are the tasks that threads share.
struct Span {
  int64_t index, window, first, steps;

  static int64_t PerWindow(const Array& array) { return (array.shape[1] + kSpanSteps - 1) / kSpanSteps; }
  static int64_t Count(const Array& array) { return array.shape[0] * PerWindow(array); }
  static Span Of(const Array& array, int64_t index) {
    const int64_t length = array.shape[1], spans = PerWindow(array), place = index % spans;
    const int64_t first = place * length / spans;
    return {index, index / spans, first, (place + 1) * length / spans - first};
  }

  // The span's part of an array that has `ratio` steps for each of its own.
  Output In(const Array& array, int64_t ratio = 1) const {
    const int64_t channels = array.shape[2];
    return {array.data + (window * array.shape[1] + first * ratio) * channels, channels};
  }

  // Clears and returns the span's row in an array for `AddUp`, which has one row for each span.
  float* Zeroed(const Array& sums) const {
    const int64_t channels = sums.shape[2];
    float* const row = sums.data + index * channels;
    std::fill_n(row, channels, 0.F);
    return row;
  }
};

template <typename Task>
ffi::Future ForEachSpan(ffi::ThreadPool& pool, const Array& array, Task task, std::function<void()> finish = nullptr) {
  const auto of_span = [=](int64_t index) { task(Span::Of(array, index)); };
  return InParallel(pool, Span::Count(array), of_span, std::move(finish));
}

// What finishes a kernel whose tasks leave sums in these arrays.
template <typename... Arrays>
std::function<void()> AddingUp(Arrays... sums) {
  return [=] { (AddUp(sums), ...); };
}

}  // namespace sleepfc
