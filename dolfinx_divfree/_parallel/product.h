/* The product of small dense matrices, like BLAS's GEMM. loader.py puts this before each C file.
 *
 *   product(m, n, depth, alpha, A, a_row_stride, a_column_stride, B, ldb, C0, ldc0, C, ldc)
 *
 * sets C = C0 + alpha A B, with a real number alpha.
 *
 *   A   m x depth. A[i][k] is at i * a_row_stride + k * a_column_stride, so it may be a transpose.
 *   B   depth x n. B[k][j] is at k * ldb + j.
 *   C0  m x n. C0[i][j] is at i * ldc0 + j. A null pointer stands for zero.
 *   C   m x n. C[i][j] is at i * ldc + j. It must not overlap any of the others.
 *
 * C is computed tile by tile. The sums of a tile stay in twelve vector registers, as four real rows
 * of three registers each. At the size of a cell's matrices, that is faster than a call to BLAS. */

#define PRODUCT_PARAMETERS                                                                         \
  int64_t m, int n, int depth, double alpha, const scalar *A, int64_t a_row_stride,                \
      int a_column_stride, const scalar *B, int ldb, const scalar *C0, int ldc0,                   \
      scalar *restrict C, int ldc
#define PRODUCT_ARGUMENTS                                                                          \
  m, n, depth, alpha, A, a_row_stride, a_column_stride, B, ldb, C0, ldc0, C, ldc

/* The number of doubles in a scalar. The real and the imaginary part of a row of A count as two
 * real rows of a tile, each of which multiplies the complex B. */
#define PARTS (1 + IS_COMPLEX)
#define UNROLLED _Pragma("GCC unroll 4")

/* JOINED(tile, r, c) is the entry (r, c) of A B, from the products of those real rows. */
#if IS_COMPLEX
/* Return i z, with no multiplication. Older glibc hides the standard's CMPLX from clang. */
static inline scalar times_i(scalar z) {
  const union { double parts[2]; scalar whole; } turned = {{-cimag(z), creal(z)}};
  return turned.whole;
}
#define JOINED(tile, r, c) (tile[2 * r][c] + times_i(tile[2 * r + 1][c]))
#else
#define JOINED(tile, r, c) tile[r][c]
#endif

/* Define the function `name`, which computes the product in vector registers of BYTES bytes and
 * returns 1. If C is smaller than one tile, of HEIGHT x WIDTH scalars, it returns 0 instead. */
#define DEFINE_TILED_PRODUCT(name, BYTES)                                                          \
  static __attribute__((unused)) int name(PRODUCT_PARAMETERS) {                                    \
    typedef double vector __attribute__((vector_size(BYTES), aligned(8), may_alias));              \
    enum { HEIGHT = 4 / PARTS, WIDTH = 3 * BYTES / sizeof(scalar) };                               \
    if (m < HEIGHT || n < WIDTH) return 0;                                                         \
    for (int left = 0; left < n; left += WIDTH)                                                    \
      for (int64_t top = 0; top < m; top += HEIGHT) {                                              \
        /* The tile starts at C[i][j]. The last tiles are moved back, and overlap others. */       \
        const int64_t i = top < m - HEIGHT ? top : m - HEIGHT;                                     \
        const int j = left < n - WIDTH ? left : n - WIDTH;                                         \
                                                                                                   \
        /* Sum the outer products of A's columns with B's rows. */                                 \
        vector sums[4][3] = {0};                                                                   \
        for (int64_t k = 0; k < depth; k++) {                                                      \
          const vector *b = (const vector *)(B + k * ldb + j);                                     \
          UNROLLED for (int r = 0; r < 4; r++) {                                                   \
            const scalar *entry = A + (i + r / PARTS) * a_row_stride + k * a_column_stride;        \
            const double a = ((const double *)entry)[r % PARTS];                                   \
            UNROLLED for (int c = 0; c < 3; c++) sums[r][c] += a * b[c];                           \
          }                                                                                        \
        }                                                                                          \
                                                                                                   \
        /* Scale the sums, join real and imaginary rows, add C0 and store. */                      \
        scalar tile[4][WIDTH];                                                                     \
        UNROLLED for (int r = 0; r < 4; r++)                                                       \
          UNROLLED for (int c = 0; c < 3; c++) ((vector *)tile[r])[c] = alpha * sums[r][c];        \
        UNROLLED for (int r = 0; r < HEIGHT; r++) {                                                \
          for (int c = 0; c < WIDTH && IS_COMPLEX; c++) tile[PARTS * r][c] = JOINED(tile, r, c);   \
          UNROLLED for (int c = 0; c < 3; c++) {                                                   \
            vector sum = ((vector *)tile[PARTS * r])[c];                                           \
            if (C0) sum += ((const vector *)(C0 + (i + r) * ldc0 + j))[c];                         \
            ((vector *)(C + (i + r) * ldc + j))[c] = sum;                                          \
          }                                                                                        \
        }                                                                                          \
      }                                                                                            \
    return 1;                                                                                      \
  }

DEFINE_TILED_PRODUCT(product_128, 16)
#if defined(__x86_64__)
__attribute__((target("fma"))) DEFINE_TILED_PRODUCT(product_256, 32)
/* Tuned for a processor that it takes to lack these registers, GCC would use only half of them. */
__attribute__((target("avx512f,tune=generic"))) DEFINE_TILED_PRODUCT(product_512, 64)
#endif

/* Use the widest registers that the processor has and that C can fill, or else plain loops. */
static __attribute__((unused)) void product(PRODUCT_PARAMETERS) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && product_512(PRODUCT_ARGUMENTS)) return;
  if (__builtin_cpu_supports("fma") && product_256(PRODUCT_ARGUMENTS)) return;
#endif
  if (product_128(PRODUCT_ARGUMENTS)) return;
  for (int64_t i = 0; i < m; i++)
    for (int j = 0; j < n; j++) {
      scalar sum = 0;
      for (int64_t k = 0; k < depth; k++)
        sum += A[i * a_row_stride + k * a_column_stride] * B[k * ldb + j];
      C[i * ldc + j] = (C0 ? C0[i * ldc0 + j] : 0) + alpha * sum;
    }
}
