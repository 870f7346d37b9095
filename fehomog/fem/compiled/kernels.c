/* The forms of forms.py, applied to a vector without assembling a matrix.
 *
 * Cells are taken LANES at a time, one in each lane of a SIMD register. Arrays over quadrature
 * points are ordered (batch, point, lane), and a field of vectors or matrices is several in a row.
 *
 * DIM    is the dimension.
 * LINE   is the number of nodes, and of points, along an edge of a tensor cell. Both are then in
 *        C order, and sums over them go one axis at a time. It is 0 for any other cell.
 * BOXES  says that dX/dx is diagonal. */

#include <stdint.h>
#include <string.h>

#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef double stored __attribute__((vector_size(8 * LANES), aligned(8))); /* in NumPy's arrays */
typedef lanes Vector[DIM];
typedef lanes Matrix[DIM][DIM];

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(i, n) _Pragma("GCC unroll 12") for (int i = 0; i < (n); i++)
#define EACH(i) UNROLLED(i, DIM)
#define EACH_LANE(l) _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define AHEAD 16 /* points by which B is fetched early, while the sums over the nodes keep the processor busy */
#define ZERO ((lanes){0})

typedef struct {
  int64_t nodes, points, batches;
  int64_t owned;         /* nodes; the values at the others are in a second array */
  int64_t affine;        /* whether a cell has one geometry for all its points */
  int64_t uniform;       /* whether there are only two geometries: of the last batch, and of all others */
  const int32_t *dofmap; /* (batch, node, lane) */
  const double *values;  /* (point, node); with LINE along one axis */
  const double *slopes;  /* (point, node, DIM); with LINE (point, point), along one axis */
  const double *rule;    /* (point): the weights on the reference cell */
  const stored *inverse; /* (geometry, DIM, DIM), or with BOXES (geometry, DIM): dX/dx */
  const stored *volumes; /* (geometry): |det dx/dX| */
} Space;

enum Form { JACOBIAN, TRANSPOSED, LAPLACIAN };

#if LINE
#define NODES (LINE * LINE * (DIM == 3 ? LINE : 1))
#define POINTS NODES
#else
#define NODES V->nodes
#define POINTS V->points
#endif

/* ---- Between a vector and the nodes of a batch ---- */

#define NODE(v, n) ((n) < V->owned ? v + (int64_t)(n) * DIM : v##_ghosts + ((n) - V->owned) * DIM)

/* Whether the cells have neighbouring nodes here, as in a row of pixels. */
INLINE int is_run(const Space *V, const int32_t *dofs) {
  if (!BOXES || LINE != 2) return 0;
  int gaps = 0;
#pragma omp simd reduction(| : gaps)
  for (int l = 0; l < LANES; l++) gaps |= dofs[l] - dofs[0] - l;
  return !gaps && (dofs[0] < V->owned) == (dofs[LANES - 1] < V->owned);
}

static void gather(const Space *V, int64_t batch, const double *w, const double *w_ghosts,
                   Vector *restrict local) {
  const int32_t *dofs = V->dofmap + batch * NODES * LANES;
  for (int n = 0; n < NODES; n++, dofs += LANES) {
    double *to = (double *)local[n];
    if (is_run(V, dofs)) {
      const double *from = NODE(w, dofs[0]);
      EACH_LANE(l) EACH(i) to[i * LANES + l] = from[l * DIM + i];
    } else {
      const double *p[LANES];
      UNROLLED(l, LANES) p[l] = NODE(w, dofs[l]);
      EACH(i) local[n][i] = (lanes){p[0][i], p[1][i], p[2][i], p[3][i], p[4][i], p[5][i], p[6][i], p[7][i]};
    }
  }
}

static void scatter(const Space *V, int64_t batch, Vector *restrict local, double *out, double *out_ghosts) {
  const int32_t *dofs = V->dofmap + batch * NODES * LANES;
  for (int k = 0; k < NODES; k++) {
    const int n = LINE == 2 ? 2 * k % NODES + 2 * k / NODES : k; /* overlapping runs are kept apart */
    const double *from = (double *)local[n];
    if (is_run(V, dofs + n * LANES)) {
      double *to = NODE(out, dofs[n * LANES]);
      EACH_LANE(l) EACH(i) to[l * DIM + i] += from[i * LANES + l];
    } else {
      for (int l = 0; l < LANES; l++) {
        double *to = NODE(out, dofs[n * LANES + l]);
        EACH(i) to[i] += from[i * LANES + l];
      }
    }
  }
}

/* ---- Between the nodes and the points of the reference cell. "test" is the transpose. ---- */

#if LINE
#if LINE == 2
#define EACH_OF(i, n) UNROLLED(i, n) /* a whole cell then stays in registers */
#else
#define EACH_OF(i, n) for (int i = 0; i < (n); i++)
#endif
enum Pass { VALUE, VALUE_TEST, SLOPE, SLOPE_TEST };

/* One table along one axis, between arrays with these strides. SLOPE_TEST adds to `out`. */
INLINE void along(const Space *V, const enum Pass pass, const int axis, const lanes *in, const int from,
                  lanes *out, const int to) {
  const int step = axis == DIM - 1 ? 1 : axis == DIM - 2 ? LINE : LINE * LINE;
  const double *T = pass >= SLOPE ? V->slopes : V->values;
  EACH_OF(line, NODES / LINE) {
    const int first = line / step * step * LINE + line % step;
    lanes x[LINE], y[LINE];
    UNROLLED(k, LINE) x[k] = in[(first + k * step) * from];
    UNROLLED(k, LINE) y[k] = pass == SLOPE_TEST ? out[(first + k * step) * to] : ZERO;
#if LINE == 2 /* the tables are [1 - t, t; t, 1 - t] and [-t, t; -t, t] */
    const double t = T[1];
    if (pass == SLOPE) y[0] = y[1] = (x[1] - x[0]) * t;
    else if (pass == SLOPE_TEST) y[0] -= (x[0] + x[1]) * t, y[1] += (x[0] + x[1]) * t;
    else y[0] = x[0] + (x[1] - x[0]) * t, y[1] = x[1] - (x[1] - x[0]) * t;
#else
    UNROLLED(k, LINE) UNROLLED(j, LINE) y[j] += x[k] * T[pass % 2 ? k * LINE + j : j * LINE + k];
#endif
    UNROLLED(k, LINE) out[(first + k * step) * to] = y[k];
  }
}

static void interpolate(const Space *V, int test, Vector *restrict in, Vector *restrict out) {
  for (int i = 0; i < DIM; i++)
    for (int a = 0; a < DIM; a++) along(V, test ? VALUE_TEST : VALUE, a, (a ? *out : *in) + i, DIM, *out + i, DIM);
}

static void differentiate(const Space *V, Vector *restrict local, Matrix *restrict D) {
  for (int i = 0; i < DIM; i++) {
    lanes u[NODES];
    EACH_OF(n, NODES) u[n] = local[n][i] - local[0][i]; /* or tiny cells would lose their digits */
    EACH(a) along(V, VALUE, a, u, 1, u, 1);
    EACH(a) along(V, SLOPE, a, u, 1, &D[0][i][a], DIM * DIM);
  }
}

static void test_slopes(const Space *V, Matrix *restrict D, Vector *restrict local) {
  for (int i = 0; i < DIM; i++) {
    lanes u[NODES];
    EACH_OF(n, NODES) u[n] = ZERO;
    EACH(a) along(V, SLOPE_TEST, a, &D[0][i][a], DIM * DIM, u, 1);
    EACH(a) along(V, VALUE_TEST, a, u, 1, u, 1);
    EACH_OF(n, NODES) local[n][i] = u[n];
  }
}
#else
static void interpolate(const Space *V, int test, Vector *restrict in, Vector *restrict out) {
  for (int j = 0; j < (test ? NODES : POINTS); j++) {
    EACH(i) out[j][i] = ZERO;
    for (int k = 0; k < (test ? POINTS : NODES); k++)
      EACH(i) out[j][i] += in[k][i] * V->values[test ? k * NODES + j : j * NODES + k];
  }
}

static void differentiate(const Space *V, Vector *restrict local, Matrix *restrict D) {
  for (int n = 1; n < NODES; n++) EACH(i) local[n][i] -= local[0][i]; /* as above */
  for (int q = 0; q < POINTS; q++) {
    const double *slopes = V->slopes + q * NODES * DIM;
    Matrix sum;
    EACH(i) EACH(a) sum[i][a] = ZERO;
    for (int n = 1; n < NODES; n++) EACH(i) EACH(a) sum[i][a] += local[n][i] * slopes[n * DIM + a];
    EACH(i) EACH(a) D[q][i][a] = sum[i][a];
  }
}

static void test_slopes(const Space *V, Matrix *restrict D, Vector *restrict local) {
  for (int n = 0; n < NODES; n++) {
    Matrix sum;
    EACH(i) EACH(a) sum[i][a] = ZERO;
    for (int q = 0; q < POINTS; q++)
      EACH(i) EACH(a) sum[i][a] += D[q][i][a] * V->slopes[(q * NODES + n) * DIM + a];
    EACH(i) EACH(a) local[n][i] = a ? local[n][i] + sum[i][a] : sum[i][0];
  }
}
#endif

/* ---- At one point ---- */

INLINE int64_t geometry(const Space *V, int64_t batch, int q) {
  if (BOXES) return V->uniform ? batch == V->batches - 1 : batch;
  return V->affine ? batch : batch * POINTS + q;
}

/* out = in · dX/dx, or with `transposed` in · (dX/dx)ᵀ. */
INLINE void map(const Space *V, int64_t g, const int transposed, Matrix in, Matrix out) {
  const stored *K = V->inverse + g * (BOXES ? DIM : DIM * DIM);
  EACH(i) EACH(j) {
    lanes sum = BOXES ? in[i][j] * K[j] : in[i][0] * K[transposed ? j * DIM : j];
    if (!BOXES) EACH(a) if (a) sum += in[i][a] * K[transposed ? j * DIM + a : a * DIM + j];
    out[i][j] = sum;
  }
}

/* ---- The kernels. A null pointer stands for zero. ---- */

/* out = Dw, or with `trace` div w, in the batches from `first` to before `last`. */
void gradient(const Space *V, const double *w, const double *w_ghosts, int64_t first, int64_t last,
              int trace, int64_t stride, stored *out) {
  Vector local[NODES];
  Matrix D[POINTS], Dw;
  for (int64_t batch = first; batch < last; batch++) {
    gather(V, batch, w, w_ghosts, local);
    differentiate(V, local, D);
    for (int q = 0; q < POINTS; q++, out++) {
      map(V, geometry(V, batch, q), 0, D[q], Dw);
      if (trace) EACH(i) *out = i ? *out + Dw[i][i] : Dw[0][0];
      else EACH(i) EACH(j) out[(i * DIM + j) * stride] = Dw[i][j];
    }
  }
}

/* out = w at the points. */
void values(const Space *V, const double *w, const double *w_ghosts, stored *out) {
  Vector local[NODES], u[POINTS];
  for (int64_t batch = 0; batch < V->batches; batch++) {
    gather(V, batch, w, w_ghosts, local);
    interpolate(V, 0, local, u);
    for (int q = 0; q < POINTS; q++, out++) EACH(i) out[i * V->batches * POINTS] = u[q][i];
  }
}

/* out += (f, z). */
void load(const Space *V, const stored *f, double *out, double *out_ghosts) {
  Vector local[NODES], u[POINTS];
  for (int64_t batch = 0; batch < V->batches; batch++) {
    for (int q = 0; q < POINTS; q++, f++)
      EACH(i) u[q][i] = f[i * V->batches * POINTS] * V->volumes[geometry(V, batch, q)] * V->rule[q];
    interpolate(V, 1, u, local);
    scatter(V, batch, local, out, out_ghosts);
  }
}

/* out += one of the forms:  JACOBIAN    (B:Dw + s, div z) + (rot w, rot z)
 *                           TRANSPOSED  (div w + s, B:Dz) + (rot w, rot z)
 *                           LAPLACIAN   (Dw, Dz)
 * B holds all its entries, or if `packed` the upper ones, `stride` apart. A null s is the `constant`.
 * Returns the integral of the first factor. */
double apply(const Space *V, int form, const double *w, const double *w_ghosts, const stored *B, int packed,
             int64_t stride, const stored *s, double constant, double *out, double *out_ghosts) {
  Vector local[NODES];
  Matrix D[POINTS];
  lanes integral = ZERO;
  int64_t entry[DIM][DIM];
  EACH(i) EACH(j) if (i <= j)
    entry[i][j] = entry[j][i] = (i * DIM + j - (packed ? i * (i + 1) / 2 : 0)) * stride;
  for (int64_t batch = 0; batch < V->batches; batch++) {
    if (w) gather(V, batch, w, w_ghosts, local), differentiate(V, local, D);
    else memset(D, 0, sizeof D);
    for (int q = 0; q < POINTS; q++) {
      const int64_t at = batch * POINTS + q, g = geometry(V, batch, q);
      const lanes weight = V->volumes[g] * V->rule[q];
      lanes factor = s ? s[at] : ZERO + constant;
      Matrix Dw, S;
      if (B) EACH(i) EACH(j) if (i <= j) __builtin_prefetch(B + entry[i][j] + at + AHEAD);
      if (!BOXES) EACH(i) EACH(j) __builtin_prefetch(V->inverse + ((g + AHEAD / 2) * DIM + i) * DIM + j);
      map(V, g, 0, D[q], Dw);
      if (form == LAPLACIAN) {
        EACH(i) EACH(j) S[i][j] = Dw[i][j] * weight;
      } else {
        if (form == TRANSPOSED) EACH(i) factor += Dw[i][i];
        else if (B) EACH(i) EACH(j) if (i <= j)
          factor += (i < j ? Dw[i][j] + Dw[j][i] : Dw[i][i]) * B[entry[i][j] + at];
        integral += factor *= weight;
        EACH(i) EACH(j) if (i < j) S[i][j] = (Dw[i][j] - Dw[j][i]) * weight, S[j][i] = -S[i][j];
        if (form == JACOBIAN) EACH(i) S[i][i] = factor;
        else EACH(i) EACH(j) S[i][j] = factor * B[entry[i][j] + at] + (i == j ? ZERO : S[i][j]);
      }
      map(V, g, 1, S, D[q]);
    }
    test_slopes(V, D, local);
    scatter(V, batch, local, out, out_ghosts);
  }
  double result = 0;
  for (int l = 0; l < LANES; l++) result += integral[l];
  return result;
}
