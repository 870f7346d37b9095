/* `_Spectral.normalise` of operators/pucci.py and the rest of `Policy.improve`, in one pass over the points.
 *
 * DIM is 2 or 3, and RANK the largest trace of a control: 1 or DIM. The loop has no branches, so that the
 * compiler can take several points at a time. */

#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define EACH(i) _Pragma("GCC unroll 3") for (int i = 0; i < DIM; i++)
#define TIE 1e-8    /* as in matrices.py */
#define SLACK 1e-13 /* as in `argmax` of base.py */

typedef double Matrix[DIM][DIM];

INLINE double square(Matrix A) {
  double sum = 0;
  EACH(i) EACH(j) sum += A[i][j] * A[i][j];
  return sum;
}

/* The largest and the least eigenvalue of mean·I + D, less the mean, with their projectors. D has no trace.
 * A repeated eigenvalue gets the mean of its projectors. */
#if DIM == 2
INLINE void extremes(Matrix D, double mean, double *top, Matrix P, double *least, Matrix R) {
  const double radius = sqrt(square(D) / 2), inverse = radius > TIE * fabs(mean) ? 0.5 / radius : 0;
  *top = radius, *least = -radius;
  EACH(i) EACH(j) P[i][j] = 0.5 * (i == j) + D[i][j] * inverse, R[i][j] = (i == j) - P[i][j];
}
#else
/* Chebyshev's interpolant of the largest root of x³ - 3x = t on [0, 2], good to 2e-8. */
static const double ROOT[] = {1.7320508112, 0.1666663711, -0.0240522207, 0.0061510742, -0.0018884094,
                              0.0005864582, -0.0001540529, 0.0000275759, -0.0000023660};

INLINE void product(Matrix A, Matrix B, Matrix out) {
  EACH(i) EACH(j) out[i][j] = A[i][0] * B[0][j] + A[i][1] * B[1][j] + A[i][2] * B[2][j];
}

INLINE void extremes(Matrix D, double mean, double *top, Matrix P, double *least, Matrix R) {
  const double radius = sqrt(square(D) * (1 / 6.0)), scale = radius > 0 ? 1 / radius : 0;
  Matrix lone, rest, half;
  EACH(i) EACH(j) D[i][j] *= scale;
  /* Now the eigenvalues solve x³ - 3x = det D. One lies well apart, so one Newton step polishes it. */
  const double det = D[0][0] * (D[1][1] * D[2][2] - D[1][2] * D[1][2]) - D[1][1] * D[0][2] * D[0][2] +
                     D[0][1] * (2 * D[1][2] * D[0][2] - D[2][2] * D[0][1]);
  const double t = fabs(det);
  double x = 0;
  _Pragma("GCC unroll 9") for (int k = 8; k >= 0; k--) x = x * t + ROOT[k];
  x = (2 * x * x * x + t) / (3 * x * x - 3);
  x = det < 0 ? -x : x;
  const double factor = 1 / (3 * x * x - 3);
  product(D, D, lone);
  EACH(i) EACH(j) lone[i][j] = (lone[i][j] + x * D[i][j] + (i == j) * (x * x - 3)) * factor;
  /* The other two are -x/2 ± gap, in the plane `rest`. Where they nearly meet, round-off in D would
   * leave that plane, so it is projected. */
  EACH(i) EACH(j) rest[i][j] = (i == j) - lone[i][j], D[i][j] += x / 2 * rest[i][j] - x * lone[i][j];
  product(D, rest, half), product(rest, half, D);
  const double excess = (D[0][0] + D[1][1] + D[2][2]) / 2;
  EACH(i) EACH(j) D[i][j] -= excess * rest[i][j];
  const double gap = sqrt(square(D) / 2), sign = det < 0 ? 1 : -1;
  const double inverse = 2 * gap * radius > TIE * (fabs(mean) + radius) ? sign * 0.5 / gap : 0;
  const double far = sign * gap - x / 2; /* the extreme one of the two */
  *top = radius * (det < 0 ? far : x), *least = radius * (det < 0 ? x : far);
  EACH(i) EACH(j) {
    const double other = rest[i][j] / 2 + D[i][j] * inverse, even = (i == j) / 3.0;
    P[i][j] = radius > TIE * fabs(mean) ? (det < 0 ? other : lone[i][j]) : even;
    R[i][j] = radius > TIE * fabs(mean) ? (det < 0 ? lone[i][j] : other) : even;
  }
}
#endif

INLINE double at_point(int64_t n, const double *Q, const double *Dw, int64_t from, double a, double b,
                       double level, double *G, double *gamma, double *B, int64_t to) {
  Matrix M, P, R;
  double trace = 0, top, least;
  EACH(i) EACH(j) M[i][j] = (Dw[(i * DIM + j) * from + n] + Dw[(j * DIM + i) * from + n]) / 2 + Q[i * DIM + j];
  EACH(i) trace += M[i][i];
  const double size = square(M), mean = trace * (1.0 / DIM);
  M[DIM - 1][DIM - 1] = 0; /* a trace left by round-off would grow with the scaling */
  EACH(i) if (i < DIM - 1) M[i][i] -= mean, M[DIM - 1][DIM - 1] -= M[i][i];
  extremes(M, mean, &top, P, &least, R);

  double factor = 1 / a, rank = 0;
  const double base = a * trace - level, slack = SLACK * fabs(base * factor);
  double value = base * factor;
  EACH(k) if (k < RANK) { /* the control projects on the eigenvectors of the k + 1 largest eigenvalues */
    const double sum = k == 0 ? mean + top : k == DIM - 1 ? trace : 2 * mean - least;
    const double scale = 1 / (a + b * ((k + 1.0) / DIM)), candidate = (base + b * sum) * scale;
    const int better = (candidate > value + slack) & (b != 0);
    rank = better ? k + 1 : rank, factor = better ? scale : factor;
    value = candidate > value ? candidate : value;
  }
  G[n] = value, gamma[n] = factor;
  EACH(i) EACH(j) if (i <= j) {
    const double control = rank == 0 ? 0 : rank == 1 ? P[i][j] : (i == j) - (rank < DIM ? R[i][j] : 0);
    B[(i * DIM + j - i * (i + 1) / 2) * to + n] = (a * (i == j) + b * control) * factor;
  }
  return size;
}

/* G, γ and the upper entries of B, from Dw and the coefficients at `count` points. The entries of Dw and
 * of B lie `from` and `to` apart. Returns the weighted sum of |M|². */
double improve(int64_t count, const double *Q, const double *Dw, int64_t from, const double *a, const double *b,
               const double *level, const double *weights, double *G, double *gamma, double *B, int64_t to) {
  double size = 0;
#pragma omp simd simdlen(16) reduction(+ : size)
  for (int64_t n = 0; n < count; n++)
    size += at_point(n, Q, Dw, from, a[n], b[n], level[n], G, gamma, B, to) * weights[n];
  return size;
}
