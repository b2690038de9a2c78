/* Graphs and sparse matrices. */

static inline __attribute__((always_inline)) void multiply_elements(whole count, const int size, const int32_t *rows,
                                                                    const double (*matrix)[32], const double *x,
                                                                    double *y) {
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

/* y[rows] += values for each of `count` rows. values: (size,) */
void add_to_rows(whole count, whole size, const int32_t *rows, const double *values, double *y) {
  for (whole i = 0; i < count; i++)
    for (whole k = 0; k < size; k++)
      y[rows[i * size + k]] += values[k];
}

/* Add one matrix, (4, 4), for each cell of a grid to the 3 x 3 stencils of its corners, (count, 4).
   neighbours, stencils: (vertices, 9) */
void add_stencils(whole count, const int32_t *corners, const double *matrix, int32_t *neighbours, double *stencils) {
  static const int place[4] = {0, 1, 3, 4};
  for (const int32_t *corner = corners; corner < corners + 4 * count; corner += 4)
    for (int i = 0; i < 4; i++)
      for (int j = 0; j < 4; j++) {
        const whole entry = 9 * (whole)corner[i] + 4 + place[j] - place[i];
        neighbours[entry] = corner[j];
        stencils[entry] += matrix[4 * i + j];
      }
}

/* Append rows to a CSR matrix with sorted columns, without zeros and negative columns.
   columns, values: (count, size); offsets: of these rows, with the first one given */
void append_rows(whole count, whole size, const int32_t *columns, const double *values, int32_t *offsets,
                 int32_t *indices, double *data) {
  for (whole row = 0; row < count; row++) {
    int32_t end = offsets[row];
    for (whole k = row * size; k < (row + 1) * size; k++)
      if (columns[k] >= 0 && values[k] != 0) {
        int32_t at = end++;
        for (; at > offsets[row] && indices[at - 1] > columns[k]; at--) {
          indices[at] = indices[at - 1];
          data[at] = data[at - 1];
        }
        indices[at] = columns[k];
        data[at] = values[k];
      }
    offsets[row + 1] = end;
  }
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
