/* The forms of forms.py, applied to a vector without assembling a matrix.
 *
 * Cells are taken LANES at a time, one in each lane of a SIMD register. Arrays over quadrature
 * points are ordered (batch, point, lane), and a matrix field is dim * dim such arrays in a row. */

#include <stddef.h>
#include <stdint.h>

#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

/* The library holds a version for each instruction set, and picks one when it is loaded. */
#ifdef CLONES
#define ENTRY __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define ENTRY
#endif
#define INLINE static inline __attribute__((always_inline))
#define EACH(i) _Pragma("GCC unroll 3") for (int i = 0; i < dim; i++)

typedef struct {
  int64_t dim, nodes, points, batches;
  int64_t affine;        /* whether `inverse` has one matrix for all the points of a cell */
  const int32_t *dofmap; /* (batch, node, lane) */
  const double *basis;   /* (point, node, dim): reference gradients */
  const lanes *inverse;  /* (batch, point, dim, dim): dX/dx */
  const lanes *weights;  /* (batch, point) */
} Space;

INLINE void gather(const int dim, const Space *V, int64_t batch, const double *w, lanes *local) {
  const int32_t *dofs = V->dofmap + batch * V->nodes * LANES;
  for (int n = 0; n < V->nodes; n++)
    for (int l = 0; l < LANES; l++)
      EACH(i) local[n * dim + i][l] = w[(int64_t)dofs[n * LANES + l] * dim + i];
}

INLINE const lanes *inverse_at(const int dim, const Space *V, int64_t batch, int q) {
  return V->inverse + (V->affine ? batch : batch * V->points + q) * dim * dim;
}

INLINE void differentiate(const int dim, const Space *V, int q, const lanes *local, const lanes *K,
                          lanes Dw[3][3]) {
  const double *basis = V->basis + q * V->nodes * dim;
  lanes reference[3][3];
  EACH(i) EACH(a) reference[i][a] = Dw[i][a] = (lanes){0};
  for (int n = 0; n < V->nodes; n++)
    EACH(i) EACH(a) reference[i][a] += local[n * dim + i] * basis[n * dim + a];
  EACH(i) EACH(j) EACH(a) Dw[i][j] += reference[i][a] * K[a * dim + j];
}

INLINE void gradient_in(const int dim, const Space *V, const double *w, int trace, lanes *out) {
  const int64_t stride = V->batches * V->points;
  lanes local[V->nodes * dim], Dw[3][3];
  for (int64_t batch = 0; batch < V->batches; batch++) {
    gather(dim, V, batch, w, local);
    for (int q = 0; q < V->points; q++) {
      differentiate(dim, V, q, local, inverse_at(dim, V, batch, q), Dw);
      lanes *at = out + batch * V->points + q, sum = {0};
      EACH(i) sum += Dw[i][i];
      if (trace) *at = sum;
      else EACH(i) EACH(j) at[(i * dim + j) * stride] = Dw[i][j];
    }
  }
}

INLINE double apply_in(const int dim, const Space *V, const double *w, const lanes *B, const lanes *s,
                       int transpose, double *out) {
  const int64_t stride = V->batches * V->points;
  lanes local[V->nodes * dim], flux[V->points * dim * dim], integral = {0};
  for (int64_t batch = 0; batch < V->batches; batch++) {
    if (w) gather(dim, V, batch, w, local);
    for (int q = 0; q < V->points; q++) {
      const int64_t at = batch * V->points + q;
      const lanes *K = inverse_at(dim, V, batch, q);
      lanes Dw[3][3], S[3][3], scalar = s ? s[at] : (lanes){0};
      if (w) differentiate(dim, V, q, local, K, Dw);
      else EACH(i) EACH(j) Dw[i][j] = (lanes){0};
      EACH(i) EACH(j) S[i][j] = Dw[i][j] - Dw[j][i];
      if (transpose) {
        EACH(i) scalar += Dw[i][i];
        EACH(i) EACH(j) S[i][j] += scalar * B[(i < j ? i * dim + j : j * dim + i) * stride + at];
      } else {
        if (B) EACH(i) EACH(j) scalar += Dw[i][j] * B[(i < j ? i * dim + j : j * dim + i) * stride + at];
        EACH(i) S[i][i] = scalar;
      }
      integral += scalar * V->weights[at];
      EACH(i) EACH(a) {
        lanes sum = {0};
        EACH(j) sum += S[i][j] * K[a * dim + j];
        flux[(q * dim + i) * dim + a] = sum * V->weights[at];
      }
    }
    const int32_t *dofs = V->dofmap + batch * V->nodes * LANES;
    for (int n = 0; n < V->nodes; n++) {
      lanes sum[3][3];
      EACH(i) EACH(a) sum[i][a] = (lanes){0};
      for (int q = 0; q < V->points; q++)
        EACH(i) EACH(a) sum[i][a] += flux[(q * dim + i) * dim + a] * V->basis[(q * V->nodes + n) * dim + a];
      EACH(i) EACH(a) if (a) sum[i][0] += sum[i][a];
      for (int l = 0; l < LANES; l++)
        EACH(i) out[(int64_t)dofs[n * LANES + l] * dim + i] += sum[i][0][l];
    }
  }
  double result = 0;
  for (int l = 0; l < LANES; l++) result += integral[l];
  return result;
}

/* out = Dw at the quadrature points, or with `trace` div w. */
ENTRY void gradient(const Space *V, const double *w, int trace, lanes *out) {
  if (V->dim == 1) gradient_in(1, V, w, trace, out);
  if (V->dim == 2) gradient_in(2, V, w, trace, out);
  if (V->dim == 3) gradient_in(3, V, w, trace, out);
}

/* out += (B:Dw + s, div z) + (rot w, rot z), or with `transpose` (div w + s, B:Dz) + (rot w, rot z).
 * Null pointers stand for zero. Returns the integral of the first factor, B:Dw + s or div w + s. */
ENTRY double apply(const Space *V, const double *w, const lanes *B, const lanes *s, int transpose,
                   double *out) {
  if (V->dim == 1) return apply_in(1, V, w, B, s, transpose, out);
  if (V->dim == 2) return apply_in(2, V, w, B, s, transpose, out);
  return apply_in(3, V, w, B, s, transpose, out);
}
