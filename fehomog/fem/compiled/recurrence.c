/* First-order recurrences along the first axis of an array, in the precision of REAL bytes. */

#include <stdint.h>

#if REAL == 4
typedef float real;
#else
typedef double real;
#endif

/* For each of `count` planes of `size` entries, `step` apart:  state = ratio · state + in,  and
 * out = after · state  unless `out` is null. */
void sweep(int64_t count, int64_t size, int64_t step, const double *ratio, const double *after,
           double *state, const real *in, real *out) {
  for (int64_t at = 0; at != count * step; at += step) {
#pragma omp simd
    for (int64_t i = 0; i < size; i++) state[i] = ratio[i] * state[i] + in[at + i];
    if (!out) continue;
#pragma omp simd
    for (int64_t i = 0; i < size; i++) out[at + i] = after[i] * state[i];
  }
}
