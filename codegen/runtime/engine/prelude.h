/* What the generated model functions need. Sizes such as N come from protocol.h. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#if !defined(EXPORT) && defined(_WIN32)
#define EXPORT __declspec(dllexport)
#elif !defined(EXPORT)
#define EXPORT
#endif

/* An FMU's sources may meet any C99 compiler. */
#ifndef __GNUC__
#define __attribute__(hint)
#define __builtin_expect(value, likely) (value)
#define __builtin_fma fma
#endif

#if defined(__FMA__) || defined(__aarch64__)
#define MAD(a, b, c) __builtin_fma(a, b, c)
#else
#define MAD(a, b, c) ((a) * (b) + (c))
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

/* Unrolling keeps a small model in registers, but only slows the build of a larger one. There,
   vectors are padded with zeros, so that their loops need no remainder. */
#if N <= 10
#define SMALL_INLINE ALWAYS_INLINE
#define SMALL_UNROLL UNROLL
#define PADDED (HAS_BDF ? (SOME(N) + 3) / 4 * 4 : SOME(N))
#else
#define SMALL_INLINE
#define SMALL_UNROLL
#define PADDED ((N + 3) / 4 * 4)
#endif
#define NOINLINE __attribute__((noinline))
#define RARE __attribute__((cold, noinline))

/* C has no empty arrays. */
#define SOME(count) ((count) > 0 ? (count) : 1)

/* A length for which a loop needs no remainder, unless it is short anyway. */
#define IN_FOURS(count) ((count) > 8 ? ((count) + 3) / 4 * 4 : SOME(count))

#define MOST_GROWTH 1e6

/* Several neighbours in a long vector, for one instruction. */
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wunknown-warning-option"
#pragma GCC diagnostic ignored "-Wpsabi"
#define WIDTH 4
typedef double Wide __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t WideBits __attribute__((vector_size(32)));
#define SPREAD(x) ((Wide){x, x, x, x})
#define SUM_OF(v) (((v)[0] + (v)[1]) + ((v)[2] + (v)[3]))
#else
#define WIDTH 1
typedef double Wide;
#define SPREAD(x) (x)
#define SUM_OF(v) (v)
#endif
#define WIDE(address) (*(Wide *)(address))
#if defined(__GNUC__) && defined(__FMA__)
#define WIDE_MAD(a, b, c) ((Wide)__builtin_ia32_vfmaddpd256(a, b, c))
#else
#define WIDE_MAD(a, b, c) ((a) * (b) + (c))
#endif

#ifdef IN_LANES
#include "../lanes/packs.h"
#else
typedef double Real;
typedef int Truth;
typedef uint64_t Bits;

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double clamp(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

static inline int have_opposite_signs(double a, double b) { return (a < 0 && b > 0) || (a > 0 && b < 0); }
/* A branch, so that what follows need not wait for the test. */
static inline double if_finite(double test, double value)
{
    return __builtin_expect(fabs(test) <= DBL_MAX, 1) ? value : NAN;
}
#define square_root sqrt
#define all_finite(...) (zero_if_finite(__VA_ARGS__) == 0)
#endif

/* For loops over the states that are written once: a chunk is several neighbours, or else one value. */
#if N > 10 && !NZ && defined(__GNUC__) && defined(__FMA__) && !defined(IN_LANES)
typedef Wide Chunk;
#define CHUNK_SIZE WIDTH
#define CHUNK_MAD(a, b, c) WIDE_MAD(SPREAD(a), b, c)
#define CHUNK_LARGER(a, b) ((Wide)__builtin_ia32_maxpd256(a, b))
#define CHUNK_SUM SUM_OF
/* Zero in the padding, where a failed trial may have left NaN. */
#define CHUNK_SIZES(v, i) ((Wide)((WideBits)(v) & INT64_MAX & ((WideBits){0, 1, 2, 3} < (N % 4 ? N - (i) : 4))))
#define CHUNK_LARGEST(v) larger(larger((v)[0], (v)[1]), larger((v)[2], (v)[3]))
#else
typedef Real Chunk;
#define CHUNK_SIZE 1
#define CHUNK_MAD MAD
#define CHUNK_LARGER larger
#define CHUNK_SUM(v) (v)
#define CHUNK_SIZES(v, i) fabs(v)
#define CHUNK_LARGEST(v) (v)
#endif
#define CHUNK(address) (*(Chunk *)(address))

#ifdef __FMA__
#include "exponential.h"
#endif

/* Zero times a value is NaN unless the value is finite. Four sums keep the chains short. */
static SMALL_INLINE Real zero_if_finite(const Real *values, int count)
{
    Real sums[4] = {0};
    int i = 0;
#if N > 10 && !defined(IN_LANES)
    Wide even = {0}, odd = {0};
    for (; i + 8 <= count; i += 2 * WIDTH) even += WIDE(values + i) * 0.0, odd += WIDE(values + i + WIDTH) * 0.0;
    sums[0] = SUM_OF(even) + SUM_OF(odd);
#endif
    SMALL_UNROLL
    for (; i < count - 3; i += 4) {
        UNROLL
        for (int j = 0; j < 4; j++) sums[j] = MAD(values[i + j], 0.0, sums[j]);
    }
    SMALL_UNROLL
    for (i = count / 4 * 4; i < count; i++) sums[0] = MAD(values[i], 0.0, sums[0]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* memcpy would read values that were just written one by one as a vector, which stalls. */
static SMALL_INLINE void copy(Real *to, const Real *from)
{
    if (N > 32) memmove(to, from, N * sizeof *to);
    SMALL_UNROLL
    for (int i = 0; N <= 32 && i < N; i++) to[i] = from[i];
}
