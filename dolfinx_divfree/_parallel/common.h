/* Types and macros for all of the package's C files. loader.py puts this text before each of them.
 *
 * The loader also defines SCALAR, which is `double` or `double _Complex` as PETSc has it, and
 * IS_COMPLEX, which is 0 or 1. So one source serves real and complex installations. */

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* complex.h takes this name for the imaginary unit. */
#undef I

/* This marks a function that Python may call. The loader reads its prototype with a regular
 * expression: the mark must start a line, the result's type must be one word, and the list of
 * parameters may hold no parentheses and no comments. */
#define EXPORT

typedef SCALAR scalar;

/* The conjugate of a scalar, its real part, and |Re z| + |Im z|, a modulus that needs no root. */
#if IS_COMPLEX
#define CONJ(z) conj(z)
#define REAL(z) creal(z)
#define SIZE(z) (fabs(creal(z)) + fabs(cimag(z)))
#else
#define CONJ(z) (z)
#define REAL(z) (z)
#define SIZE(z) fabs(z)
#endif

/* Put before a loop that adds to a variable named `sum`, this lets a real sum be taken in any
 * order, and so in vector registers. */
#if IS_COMPLEX
#define SIMD_SUM
#else
#define SIMD_SUM _Pragma("omp simd reduction(+ : sum)")
#endif

/* Put before a function, this compiles further versions of it for wider vector registers. The one
 * that suits the processor is chosen when the library is loaded. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define WIDE
#endif

