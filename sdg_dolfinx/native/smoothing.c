/* The smoothers of multigrid, on the matrices of rows.c. */

/* x += step * weights * residual; without `adds`, x is overwritten. */
WIDE
void add_weighted(whole count, whole adds, double step, const double *weights, const double *residual,
                  double *restrict x) {
  for (whole k = 0; k < count; k++)
    x[k] = (adds ? x[k] : 0) + step * weights[k] * residual[k];
}

/* The first rows of the runs in which each row is the last one, moved by one column; and then `count`. */
void find_stencils(whole count, const int32_t *offsets, const int32_t *columns, const double *values, int32_t *firsts,
                   whole *runs) {
  whole found = 0;
  for (whole row = 0; row < count; row++)
    if (row == 0 || !is_moved_row(offsets, columns, values, row, 1, 1))
      firsts[found++] = row;
  firsts[*runs = found] = count;
}

/* For each run, the entries before the diagonal (side -1) or after it (side 1), with their distances from it for
   columns. A direct neighbour comes last. */
void stencil_triangle(whole runs, const int32_t *firsts, const int32_t *offsets, const int32_t *columns,
                      const double *values, whole side, double *diagonal, int32_t *starts, int32_t *shifts,
                      double *entries) {
  whole end = starts[0] = 0;
  for (whole run = 0; run < runs; starts[++run] = end) {
    whole neighbour = -1;
    for (whole row = firsts[run], k = offsets[row]; k < offsets[row + 1]; k++) {
      const whole shift = shifts[end] = columns[k] - row;
      entries[end] = values[k], end += shift * side > 1;
      if (shift == side)
        neighbour = k;
      if (shift == 0)
        diagonal[run] = values[k];
    }
    if (neighbour >= 0)
      shifts[end] = side, entries[end++] = values[neighbour];
  }
}

/* A sweep of Gauss-Seidel in the direction `step`, which reads only the triangle behind it. `rest` comes with b less
   the product of x and the other triangle, and leaves with b less that of x and this one. */
FUSED
void sweep_triangle(whole runs, const int32_t *firsts, whole step, const int32_t *starts, const int32_t *shifts,
                    const double *entries, const double *diagonal, const double *weights, const double *b,
                    double *restrict rest, double *restrict x) {
  for (whole run = step > 0 ? 0 : runs - 1; run >= 0 && run < runs; run += step) {
    const whole start = starts[run], end = starts[run + 1];
    const double own = diagonal[run];
    whole left = firsts[run + 1] - firsts[run], row = step > 0 ? firsts[run] : firsts[run + 1] - 1;
    if (left > 1 && end - start == 4 && shifts[end - 1] == -step) {
      /* On a grid. Each row waits for the last one, but only for one multiplication. */
      const whole i = shifts[start], j = shifts[start + 1], k = shifts[start + 2];
      const double u = entries[start], v = entries[start + 1], w = entries[start + 2], near = entries[start + 3];
      for (double last = x[row - step]; left; left--, row += step) {
        const double far = u * x[row + i] + v * x[row + j] + w * x[row + k];
        const double known = x[row] + weights[row] * (rest[row] - own * x[row] - far);
        rest[row] = b[row] - far - near * last;
        x[row] = last = known - weights[row] * near * last;
      }
    }
    for (; left; left--, row += step) {
      const double known = x[row] + weights[row] * (rest[row] - own * x[row]);
      const double sum = row_times(start, end, shifts, entries, x + row);
      x[row] = known - weights[row] * sum, rest[row] = b[row] - sum;
    }
  }
}

/* rest = b less the product of x and a triangle, and the diagonal if that is given. `rest` may be b. */
FUSED
void subtract_triangle(whole runs, const int32_t *firsts, const int32_t *starts, const int32_t *shifts,
                       const double *entries, const double *diagonal, const double *b, const double *restrict x,
                       double *rest) {
  for (whole run = 0; run < runs; run++) {
    const whole start = starts[run], end = starts[run + 1], last = firsts[run + 1];
    const double own = diagonal ? diagonal[run] : 0;
    whole row = firsts[run];
    if (end - start == 4)
      for (; row + 4 <= last; row += 4) {
        four sum = *(const four *)(b + row) - own * *(const four *)(x + row);
        for (int k = 0; k < 4; k++)
          sum -= entries[start + k] * *(const four *)(x + row + shifts[start + k]);
        *(four *)(rest + row) = sum;
      }
    for (; row < last; row++)
      rest[row] = b[row] - own * x[row] - row_times(start, end, shifts, entries, x + row);
  }
}
