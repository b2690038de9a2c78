/* Arrays are in C's order, with the shapes that the comments give. The tests compare each function with NumPy. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t whole;

enum { TERMS = 10, MOST = 12 }; /* of a curve's polynomials; of a table's polynomials in one direction */

/* FUSED is for sums whose last bit decides nothing, and EIGHTS for the same where the processor has AVX-512. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#define FUSED __attribute__((target_clones("fma", "default"), optimize("fp-contract=fast")))
#define EIGHTS __attribute__((target("avx512f,fma"), optimize("fp-contract=fast")))
#define HAS_EIGHTS __builtin_cpu_supports("avx512f")
#else
#define WIDE
#define FUSED
#define EIGHTS
#define HAS_EIGHTS 0
#endif

#define INLINED static inline __attribute__((always_inline))

typedef double two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double eight __attribute__((vector_size(64), aligned(8), may_alias));

static inline double clamped(double value, double low, double high) {
  return value < low ? low : value > high ? high : value;
}
