/* C = start + sign A B, of m x n, for small matrices. B, C and any `start` are stored by row, and
 * A[i][k] is at i * rows + k * columns. C is none of the others.
 *
 * A tile's sums stay in twelve vector registers. At these sizes that is faster than a call to BLAS.
 * The real and imaginary parts of a row of A count as two rows. */

#define PRODUCT_ARGUMENTS                                                                          \
  int64_t m, int n, int depth, double sign, const scalar *A, int64_t rows, int columns,            \
      const scalar *B, int ldb, const scalar *start, int lds, scalar *restrict C, int ldc
#define PARTS (1 + IS_COMPLEX)
#define UNROLLED _Pragma("GCC unroll 4")
#if IS_COMPLEX
/* i z, with no multiplication. Older glibc hides the standard's CMPLX from clang. */
static inline scalar times_i(scalar z) {
  const union { double parts[2]; scalar whole; } turned = {{-cimag(z), creal(z)}};
  return turned.whole;
}
#define JOINED(tile, r, c) (tile[2 * r][c] + times_i(tile[2 * r + 1][c]))
#else
#define JOINED(tile, r, c) tile[r][c]
#endif

#define PRODUCT(name, BYTES)                                                                       \
  static __attribute__((unused)) int name(PRODUCT_ARGUMENTS) {                                     \
    typedef double vector __attribute__((vector_size(BYTES), aligned(8), may_alias));              \
    enum { HEIGHT = 4 / PARTS, WIDTH = 3 * BYTES / sizeof(scalar) };                               \
    if (m < HEIGHT || n < WIDTH) return 0;                                                         \
    for (int left = 0; left < n; left += WIDTH)                                                    \
      for (int64_t top = 0; top < m; top += HEIGHT) { /* The last tiles overlap others. */         \
        const int64_t i = top < m - HEIGHT ? top : m - HEIGHT;                                     \
        const int j = left < n - WIDTH ? left : n - WIDTH;                                         \
        vector sums[4][3] = {0};                                                                   \
        for (int64_t k = 0; k < depth; k++) {                                                      \
          const vector *b = (const vector *)(B + k * ldb + j);                                     \
          UNROLLED for (int r = 0; r < 4; r++) {                                                   \
            const double a = ((const double *)(A + (i + r / PARTS) * rows + k * columns))[r % PARTS]; \
            UNROLLED for (int c = 0; c < 3; c++) sums[r][c] += a * b[c];                           \
          }                                                                                        \
        }                                                                                          \
        scalar tile[4][WIDTH];                                                                     \
        UNROLLED for (int r = 0; r < 4; r++)                                                       \
          UNROLLED for (int c = 0; c < 3; c++) ((vector *)tile[r])[c] = sign * sums[r][c];         \
        UNROLLED for (int r = 0; r < HEIGHT; r++) {                                                \
          for (int c = 0; c < WIDTH && IS_COMPLEX; c++) tile[PARTS * r][c] = JOINED(tile, r, c);   \
          UNROLLED for (int c = 0; c < 3; c++) {                                                   \
            vector sum = ((vector *)tile[PARTS * r])[c];                                           \
            if (start) sum += ((const vector *)(start + (i + r) * lds + j))[c];                    \
            ((vector *)(C + (i + r) * ldc + j))[c] = sum;                                          \
          }                                                                                        \
        }                                                                                          \
      }                                                                                            \
    return 1;                                                                                      \
  }

PRODUCT(product_128, 16)
#if defined(__x86_64__)
__attribute__((target("fma"))) PRODUCT(product_256, 32)
/* Tuned for a processor that it takes to lack these registers, GCC would use only half of them. */
__attribute__((target("avx512f,tune=generic"))) PRODUCT(product_512, 64)
#endif

static __attribute__((unused)) void product(PRODUCT_ARGUMENTS) {
#define TRY(name) name(m, n, depth, sign, A, rows, columns, B, ldb, start, lds, C, ldc)
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && TRY(product_512)) return;
  if (__builtin_cpu_supports("fma") && TRY(product_256)) return;
#endif
  if (TRY(product_128)) return;
  for (int64_t i = 0; i < m; i++)
    for (int j = 0; j < n; j++) {
      scalar sum = 0;
      for (int64_t k = 0; k < depth; k++) sum += A[i * rows + k * columns] * B[k * ldb + j];
      C[i * ldc + j] = (start ? start[i * lds + j] : 0) + sign * sum;
    }
}
