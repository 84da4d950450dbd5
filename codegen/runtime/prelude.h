/* What the generated model functions need. Sizes such as N are defined before this file. */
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

/* Unrolling keeps a small model in registers, but only slows the build of a larger one. */
#if N <= 10
#define SMALL_INLINE inline __attribute__((always_inline))
#define SMALL_UNROLL _Pragma("GCC unroll 10")
#else
#define SMALL_INLINE
#define SMALL_UNROLL
#endif
#define RARE __attribute__((cold, noinline))

/* C has no empty arrays. */
#define SOME(count) ((count) > 0 ? (count) : 1)

#define MOST_GROWTH 1e6

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double clamp(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

static inline int all_finite(const double *values, int count)
{
    int finite = 1;
    for (int i = 0; i < count; i++) finite &= fabs(values[i]) <= DBL_MAX;
    return finite;
}
