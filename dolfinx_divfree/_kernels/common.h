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

