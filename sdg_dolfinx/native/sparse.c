/* Graphs and sparse matrices. */

INLINED void multiply_elements(whole count, const int size, const int32_t *rows, const double (*matrix)[32],
                               const double *x, double *y) {
  for (const int32_t *row = rows; row < rows + count * size; row += size) {
    four sums[8] = {{0}};
    for (int i = 0; i < size; i++)
      for (int k = 0; k < (size + 3) / 4; k++)
        sums[k] += x[row[i]] * *(const four *)(matrix[i] + 4 * k);
    for (int i = 0; i < size; i++)
      y[row[i]] += sums[i / 4][i % 4];
  }
}

/* y[rows] += x[rows] @ matrix for each of `count` rows of `size` unknowns, at most 32. matrix: (size, size) */
FUSED
void add_element_products(whole count, whole size, const int32_t *rows, const double *matrix, const double *x,
                          double *y) {
  double padded[32][32] = {{0}};
  for (whole i = 0; i < size; i++)
    memcpy(padded[i], matrix + i * size, size * sizeof(double));
  /* With a constant size, the sums stay in registers. */
#define FOR_SIZE(n) size == n ? multiply_elements(count, n, rows, padded, x, y)
  FOR_SIZE(8) : FOR_SIZE(9) : FOR_SIZE(12) : FOR_SIZE(16) : multiply_elements(count, size, rows, padded, x, y);
}

/* The sums of runs of rows. starts: (count + 1,); arrays: (rows, size); out: (count, size) */
WIDE
void sum_runs(whole count, const whole *starts, whole size, const double *arrays, double *out) {
  for (whole run = 0; run < count; run++, out += size) {
    memcpy(out, arrays + starts[run] * size, size * sizeof(double));
    for (whole row = starts[run] + 1; row < starts[run + 1]; row++)
      for (whole k = 0; k < size; k++)
        out[k] += arrays[row * size + k];
  }
}

/* out[r] = vectors[r] @ matrices[which[r]]. vectors: (count, height); matrices: (., height, width) */
FUSED
void multiply_rows(whole count, whole height, whole width, const double *vectors, const double *matrices,
                   const whole *which, double *restrict out) {
  memset(out, 0, count * width * sizeof(double));
  for (whole r = 0; r < count; r++)
    for (whole i = 0; i < height; i++)
      for (whole j = 0; j < width; j++)
        out[r * width + j] += vectors[r * height + i] * matrices[(which[r] * height + i) * width + j];
}

/* y[rows] += values for each of `count` rows. values: (size,) */
void add_to_rows(whole count, whole size, const int32_t *rows, const double *values, double *y) {
  for (whole i = 0; i < count; i++)
    for (whole k = 0; k < size; k++)
      y[rows[i * size + k]] += values[k];
}

static inline whole root_of(whole *parent, whole vertex) {
  while (parent[vertex] != vertex)
    vertex = parent[vertex] = parent[parent[vertex]];
  return vertex;
}

/* Join the vertices of each row, (count, size), in a forest whose roots are the least vertices of their trees. */
void link_rows(whole count, whole size, const int32_t *rows, whole *parent) {
  for (const int32_t *row = rows; row < rows + count * size; row += size)
    for (whole k = 1; k < size; k++) {
      const whole first = root_of(parent, row[0]), second = root_of(parent, row[k]);
      parent[first > second ? first : second] = first > second ? second : first;
    }
}

/* Replace each vertex's parent by the number of its tree. */
void number_trees(whole count, whole *parent) {
  for (whole vertex = 0, trees = 0; vertex < count; vertex++)
    parent[vertex] = parent[vertex] == vertex ? trees++ : parent[parent[vertex]];
}
