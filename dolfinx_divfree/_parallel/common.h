/* Put before each C file. The loader defines SCALAR and IS_COMPLEX as PETSc has them. */

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#undef I
#define EXPORT

typedef SCALAR scalar;

#if IS_COMPLEX
#define CONJ(z) conj(z)
#define REAL(z) creal(z)
#define SIZE(z) (fabs(creal(z)) + fabs(cimag(z)))
#else
#define CONJ(z) (z)
#define REAL(z) (z)
#define SIZE(z) fabs(z)
#endif

/* A sum that may be taken in any order, and so in vector registers. */
#if IS_COMPLEX
#define SIMD_SUM
#else
#define SIMD_SUM _Pragma("omp simd reduction(+ : sum)")
#endif

/* A function that is also compiled for wider registers, which it uses where the processor has them. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define WIDE
#endif

