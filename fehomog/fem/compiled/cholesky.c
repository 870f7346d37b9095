/* Multifrontal Cholesky, A = LLᵀ, of a sum of element matrices. LAPACK factors the larger fronts.
 *
 * A front's columns are stored as P = [L₁₁⁻¹; -L₂₁L₁₁⁻¹], in blocks of LANES rows, so that a solve consists
 * of products alone, for all the components at once. linear/cholesky.py says why no library does this.
 *
 * The last `kept` unknowns are not eliminated. They make up one last front, without pivots. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define EACH(c) _Pragma("GCC unroll 3") for (int c = 0; c < columns; c++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define END(strip, row) MIN(w, MIN(strip + STRIP, row + LANES)) /* of the columns of a block */
#define STRIP 64 /* columns that are stored together, so that their sums stay in the cache */
#define SMALL 16 /* pivots, up to which a call of LAPACK costs more than it saves */
#define ZEROS 8  /* a front grows by a column as long as it is zero in less than one entry of so many */

typedef struct {
  int64_t size, kept, elements, width, fronts;
  int32_t *unknowns;      /* (element, width); `size` stands for none, here and in `rows` */
  int32_t *first;         /* (front + 1): its first pivot */
  int32_t *height;        /* (front) */
  int64_t *start;         /* (front + 1): in `rows`, a multiple of LANES */
  int32_t *rows;          /* of each front, ascending */
  int64_t *offset;        /* (front): in `panels` */
  lanes *panels;          /* for each front, strip and block of rows, the columns up to the diagonal */
  int32_t *work;          /* 6 · (size + 1) + elements · (width + 2) */
  void (*potrf)(char *, int *, double *, int *, int *);
  void (*trtri)(char *, char *, int *, double *, int *, int *);
  void (*trmm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *, int *);
  void (*syrk)(char *, char *, int *, int *, double *, double *, int *, double *, double *, int *);
} Factor;

/* `least` is each element's first unknown. From head[k], `next` runs through the places where k occurs. */
static void link_elements(const Factor *F, int32_t *head, int32_t *least, int32_t *next) {
  memset(head, -1, (F->size + 1) * sizeof *head);
  for (int e = 0, p = 0; e < F->elements; e++) {
    least[e] = F->size;
    for (int i = 0; i < F->width; i++, p++) {
      next[p] = head[F->unknowns[p]], head[F->unknowns[p]] = p;
      least[e] = MIN(least[e], F->unknowns[p]);
    }
  }
}

/* Sets `fronts`, `first` and `height`. It renumbers unknown k to place[k], so that each front comes right
 * after those below it in the elimination tree. */
void analyse(Factor *F, int32_t *place) {
  const int n = F->size, m = n - F->kept;
  int32_t *head = F->work, *parent = head + n + 1, *count = parent + n + 1, *mark = count + n + 1;
  int32_t *span = mark + n + 1, *old = span + n + 1, *least = old + n + 1, *next = least + 2 * F->elements;
  link_elements(F, head, least, next);
  for (int k = 0; k < n; k++) { /* row k of L is a union of paths in the tree */
    parent[k] = m, count[k] = span[k] = 1, mark[k] = k;
    for (int p = head[k]; p >= 0; p = next[p])
      for (int j = least[p / F->width]; j < m && mark[j] != k; j = parent[j]) {
        if (count[j]++ == 1) parent[j] = MIN(k, m);
        mark[j] = k;
      }
  }
  for (int k = 0; k < m; k++) span[parent[k]] += span[k];
  for (int k = m; k <= n; k++) place[k] = k;
  mark[m] = m; /* now the end of the room that is left below each node */
  for (int k = m - 1; k >= 0; k--) {
    old[mark[k] = place[k] = mark[parent[k]] - 1] = k;
    mark[parent[k]] -= span[k];
  }
  for (int64_t p = 0; p < F->elements * F->width; p++) F->unknowns[p] = place[F->unknowns[p]];

  int64_t zeros = 0, s = -1;
  for (int k = 0; k < m; k++) {
    const int64_t pivots = k ? k - F->first[s] : 0, height = pivots + count[old[k]];
    if (k) zeros += pivots * (height - F->height[s]);
    if (k && parent[old[k - 1]] == old[k] && ZEROS * zeros <= (pivots + ZEROS) * height) F->height[s] = height;
    else F->first[++s] = k, F->height[s] = count[old[k]], zeros = 0;
  }
  F->first[s + 1] = F->first[s + 2] = m, F->height[s + 1] = F->kept, F->fronts = s + 2;
}

/* Turns the first w columns of the lower triangle A into P, and the rest into the Schur complement. */
static int eliminate(const Factor *F, double *A, int f, int w) {
  if (w > SMALL) {
    int rest = f - w, info;
    double one = 1, minus = -1, *below = A + w;
    F->potrf("L", &w, A, &f, &info);
    if (info) return 0;
    F->trtri("L", "N", &w, A, &f, &info);
    F->trmm("R", "L", "T", "N", &rest, &w, &one, A, &f, below, &f);
    F->syrk("L", "N", &rest, &w, &minus, below, &f, &one, below + (size_t)w * f, &f);
    F->trmm("R", "L", "N", "N", &rest, &w, &minus, A, &f, below, &f);
    return 1;
  }
  for (int k = 0; k < w; k++) {
    double *restrict pivot = A + (size_t)k * f;
    if (!(pivot[k] > 0)) return 0;
    const double d = 1 / sqrt(pivot[k]);
    for (int i = k + 1; i < f; i++) pivot[i] *= d;
    for (int j = 0; j < f; j++) {
      if (j == k) continue;
      double *restrict column = A + (size_t)j * f;
      const double t = j < k ? column[k] *= d : pivot[j];
#pragma omp simd
      for (int i = j < k ? k + 1 : j; i < f; i++) column[i] -= t * pivot[i];
    }
    for (int i = k + 1; i < f; i++) pivot[i] *= -d;
    pivot[k] = d;
  }
  return 1;
}

/* Fills `rows`, `panels`, and the lower triangle of `schur`, by columns. Element e has the matrix number
 * e modulo `count`, scaled on both sides by its `factors` if there are any.
 * Returns 0; or 1 if A is not positive definite, or 2 if memory ran out. */
int factorise(Factor *F, const double *matrices, int64_t count, const double *factors, double *schur) {
  const int n = F->size, last = F->fronts - 1, width = F->width;
  int32_t *head = F->work, *front = head + n + 1, *parent = front + n + 1, *filled = parent + n + 1;
  int32_t *at = filled + n + 1, *stack = at + n + 1, *least = stack + n + 1, *sibling = least + F->elements;
  int32_t *next = sibling + F->elements;
  link_elements(F, head, least, next);
  for (int s = 0; s <= last; s++) {
    for (int k = F->first[s]; k < (s < last ? F->first[s + 1] : n + 1); k++) front[k] = s;
    parent[s] = last, filled[s] = 0;
  }
  for (int k = 0; k < n; k++) { /* as in `analyse`, but by fronts */
    F->rows[F->start[front[k]] + filled[front[k]]++] = k;
    for (int p = head[k]; p >= 0; p = next[p])
      for (int s = front[least[p / width]]; F->rows[F->start[s] + filled[s] - 1] != k; s = parent[s]) {
        if (filled[s] == F->first[s + 1] - F->first[s]) parent[s] = front[k];
        F->rows[F->start[s] + filled[s]++] = k;
      }
  }
  memset(head, -1, (last + 1) * sizeof *head); /* now the elements of each front */
  for (int e = 0; e < F->elements; e++) sibling[e] = head[front[least[e]]], head[front[least[e]]] = e;

  /* Schur complements wait for their parents on a stack, by the columns of their lower triangles. */
  size_t most = 1, room = 0, used = 0;
  for (int s = 0; s < last; s++) most = most < (size_t)F->height[s] ? (size_t)F->height[s] : most;
  double *dense = malloc(most * most * sizeof *dense), *waiting = 0;
  int depth = 0, status = dense ? 0 : 2, *to = filled;
  for (int s = 0; s <= last && !status; s++) {
    const int f = F->height[s], w = F->first[s + 1] - F->first[s];
    double *A = s < last ? dense : schur, *panel = (double *)(F->panels + F->offset[s]);
    for (size_t j = 0; j < f; j++) memset(A + j * f + j, 0, (f - j) * sizeof *A);
    for (int i = 0; i < f; i++) at[F->rows[F->start[s] + i]] = i;
    for (int e = head[s]; e >= 0; e = sibling[e]) {
      const int32_t *u = F->unknowns + (int64_t)e * width;
      const double *K = matrices + e % count * width * width, *c = factors ? factors + (int64_t)e * width : 0;
      for (int a = 0; a < width; a++)
        for (int b = 0; b <= a; b++)
          if (u[a] < n && u[b] < n) {
            const size_t i = at[u[a]], j = at[u[b]];
            A[i < j ? i * f + j : j * f + i] += K[a * width + b] * (c ? c[a] * c[b] : 1);
          }
    }
    while (depth && parent[stack[depth - 1]] == s) {
      const int child = stack[--depth], v = F->first[child + 1] - F->first[child], g = F->height[child] - v;
      const double *entry = waiting + (used -= (size_t)g * (g + 1) / 2);
      for (int i = 0; i < g; i++) to[i] = at[F->rows[F->start[child] + v + i]];
      for (int j = 0; j < g; j++)
        for (int i = j; i < g; i++) A[(size_t)to[j] * f + to[i]] += *entry++;
    }
    if (s == last || (status = !eliminate(F, A, f, w))) break;
    for (int strip = 0; strip < w; strip += STRIP)
      for (int row = strip; row < f; row += LANES)
        for (size_t k = strip; k < END(strip, row); k++)
          for (int i = row; i < row + LANES; i++) *panel++ = k <= i && i < f ? A[k * f + i] : 0;
    const size_t needed = used + (size_t)(f - w) * (f - w + 1) / 2 + 1;
    double *larger = needed > room ? realloc(waiting, (room = 2 * needed) * sizeof *waiting) : waiting;
    if ((status = larger ? 0 : 2)) break;
    waiting = larger, stack[depth++] = s;
    for (size_t j = w; j < f; used += f - j++) memcpy(waiting + used, A + j * f + j, (f - j) * sizeof *A);
  }
  free(dense), free(waiting);
  return status;
}

#define X(l) x[(int64_t)rows[l] * columns + c]

INLINE void forward_in(const int columns, const Factor *F, double *restrict x, double *restrict pivots) {
  const lanes *P = F->panels;
  for (int s = 0; s < F->fronts - 1; s++) {
    const int w = F->first[s + 1] - F->first[s];
    double *own = x + (int64_t)F->first[s] * columns;
    for (int k = 0; k < w * columns; k++) pivots[k] = own[k], own[k] = 0;
    for (int strip = 0; strip < w; strip += STRIP)
      for (int row = strip; row < F->height[s]; row += LANES) {
        lanes sum[3] = {{0}};
        for (int k = strip; k < END(strip, row); k++, P++) EACH(c) sum[c] += *P * pivots[k * columns + c];
        const int32_t *rows = F->rows + F->start[s] + row;
        for (int l = 0; l < LANES; l++) EACH(c) X(l) += sum[c][l];
      }
  }
}

INLINE void backward_in(const int columns, const Factor *F, double *restrict x) {
  lanes sums[STRIP * 3], t[3];
  for (int s = F->fronts - 2; s >= 0; s--) {
    const int w = F->first[s + 1] - F->first[s];
    const lanes *P = F->panels + F->offset[s];
    for (int strip = 0; strip < w; strip += STRIP) {
      const int count = MIN(w - strip, STRIP) * columns;
      for (int k = 0; k < count; k++) sums[k] = (lanes){0};
      for (int row = strip; row < F->height[s]; row += LANES) {
        const int32_t *rows = F->rows + F->start[s] + row;
        EACH(c) t[c] = (lanes){X(0), X(1), X(2), X(3), X(4), X(5), X(6), X(7)};
        for (int k = 0; k < END(strip, row) - strip; k++, P++) {
          __builtin_prefetch(P - 128); /* the fronts are taken downward, which the processor does not foresee */
          EACH(c) sums[k * columns + c] += *P * t[c];
        }
      }
      double *own = x + (int64_t)(F->first[s] + strip) * columns;
      for (int k = 0; k < count; k++) {
        const lanes v = sums[k];
        own[k] = ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
      }
    }
  }
}

/* x = L⁻¹b, where b, which starts at zero, gets factors[e] · r[e] in its row places[e].
 * x has 1, 2 or 3 columns, and a spare last row. */
void forward(const Factor *F, int columns, int64_t entries, const int32_t *places, const double *factors,
             const double *r, double *x, double *work) {
  for (int64_t e = 0; e < entries; e++)
    for (int c = 0; c < columns; c++) x[(int64_t)places[e] * columns + c] += factors[e] * r[e * columns + c];
  if (columns == 1) forward_in(1, F, x, work);
  if (columns == 2) forward_in(2, F, x, work);
  if (columns == 3) forward_in(3, F, x, work);
}

/* The transpose, which uses x up. Its spare row is zero. */
void backward(const Factor *F, int columns, int64_t entries, const int32_t *places, const double *factors,
              double *r, double *x) {
  if (columns == 1) backward_in(1, F, x);
  if (columns == 2) backward_in(2, F, x);
  if (columns == 3) backward_in(3, F, x);
  for (int64_t e = 0; e < entries; e++)
    for (int c = 0; c < columns; c++) r[e * columns + c] = factors[e] * x[(int64_t)places[e] * columns + c];
}
