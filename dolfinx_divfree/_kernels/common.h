/* Put before each C file. The loader defines SCALAR and IS_COMPLEX as PETSc has them. */

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#undef I
#define EXPORT

typedef SCALAR scalar;

