// Vector arithmetic for the kernels. GCC and Clang turn these types into AVX-512, AVX2, SSE or NEON.

#pragma once

#include <array>
#include <cstdint>
#include <cstring>

#ifdef __AVX__
#include <immintrin.h>
#endif

namespace sleepfc {

#ifdef __AVX512F__
constexpr int64_t kLanes = 16, kRegisters = 32;
#elif defined(__AVX__)
constexpr int64_t kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int64_t kLanes = 4, kRegisters = 32;
#else
constexpr int64_t kLanes = 4, kRegisters = 16;
#endif

using Vector = float __attribute__((vector_size(kLanes * sizeof(float))));
using Bits = uint32_t __attribute__((vector_size(kLanes * sizeof(float))));
using Integers = int32_t __attribute__((vector_size(kLanes * sizeof(float))));

template <typename To, typename From>
To BitCast(From from) {
  return reinterpret_cast<To>(from);
}

inline Vector Load(const float* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

inline void Store(float* to, Vector vector) { std::memcpy(to, &vector, sizeof vector); }

inline void Add(float* to, Vector vector) { Store(to, Load(to) + vector); }

inline float SumLanes(Vector vector) {
  std::array<float, kLanes> lanes;
  Store(lanes.data(), vector);
#pragma GCC unroll 4
  for (int64_t half = kLanes / 2; half > 0; half /= 2) {
    for (int64_t i = 0; i < half; ++i) lanes[i] += lanes[i + half];
  }
  return lanes[0];
}

// Without this, GCC for AMD's processors loads the vector again for each use, and the loads limit the speed.
inline Vector InRegister(Vector vector) {
#ifdef __x86_64__
  asm("" : "+v"(vector));
#endif
  return vector;
}

inline Vector Broadcast(float value) { return value - Vector{}; }

// These give `b` where either is NaN. With AVX2, GCC would compare and blend if one is a constant, which is slower.
#if defined(__AVX__) && !defined(__AVX512F__)
inline Vector Max(Vector a, Vector b) { return _mm256_max_ps(a, b); }
inline Vector Min(Vector a, Vector b) { return _mm256_min_ps(a, b); }
#else
inline Vector Max(Vector a, Vector b) { return a > b ? a : b; }
inline Vector Min(Vector a, Vector b) { return a < b ? a : b; }
#endif

constexpr int64_t WholeVectors(int64_t count) { return (count + kLanes - 1) / kLanes * kLanes; }

constexpr float kLog2E = 1.44269504F;

// 2^x, to a few units in the last place. Without AVX-512, x is first limited to between -100 and 127.
inline Vector Exp2(Vector x) {
  const auto near_zero = [](Vector f) {  // For f between -0.5 and 0.5.
    const Vector tail = 0.0555073374F + f * (0.00967151265F + f * 0.00132647272F);
    return 1 + f * (0.693146978F + f * (0.240222421F + f * tail));
  };
#ifdef __AVX512DQ__
  const Vector fraction = _mm512_reduce_ps(x, _MM_FROUND_TO_NEAREST_INT);
  return _mm512_scalef_ps(near_zero(fraction), x - fraction);
#else
  constexpr float kRound = 0x1.8p23F + 127;  // Adding this leaves round(x), as a float's exponent, in the low bits.
  x = Max(Broadcast(-100), Min(Broadcast(127), x));
  const Vector rounded = x + kRound;
  return near_zero(x - (rounded - kRound)) * BitCast<Vector>(BitCast<Bits>(rounded) << 23);
#endif
}

// The natural logarithm of a positive x, to a few units in the last place. Infinity and NaN give NaN.
inline Vector Log(Vector x) {
  constexpr uint32_t kRootHalf = 0x3f3504f3, kMantissa = 0x007fffff;
  const Bits shifted = BitCast<Bits>(x) - kRootHalf;  // This splits x into a power of two and a factor near 1.
  const Vector power = __builtin_convertvector(BitCast<Integers>(shifted) >> 23, Vector);
  const auto factor = BitCast<Vector>((shifted & kMantissa) + kRootHalf);
  const Vector s = (factor - 1) / (factor + 1), square = s * s;
  const Vector series = 2 + square * (2.F / 3 + square * (2.F / 5 + square * (2.F / 7 + square * (2.F / 9))));
  return 0.693147181F * power + s * series + 0 * x;
}

}  // namespace sleepfc
