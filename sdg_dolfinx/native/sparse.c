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

/* Add an entry to the sorted row that lies between two offsets, and return its new end. */
static inline int32_t with_entry(int32_t start, int32_t end, int32_t column, double value, int32_t *indices,
                                 double *data) {
  int32_t at = end;
  while (at > start && indices[at - 1] > column)
    at--;
  if (at > start && indices[at - 1] == column) {
    data[at - 1] += value;
    return end;
  }
  for (int32_t k = end; k > at; k--)
    indices[k] = indices[k - 1], data[k] = data[k - 1];
  indices[at] = column, data[at] = value;
  return end + 1;
}

/* Append rows to a CSR matrix with sorted columns, without zeros and negative columns; and add those of another, if
   given. columns, values: (count, size); offsets: of these rows, with the first one given */
void append_rows(whole count, whole size, const int32_t *columns, const double *values, const int32_t *more_offsets,
                 const int32_t *more_columns, const double *more_values, int32_t *offsets, int32_t *indices,
                 double *data) {
  for (whole row = 0; row < count; row++) {
    int32_t end = offsets[row];
    if (more_offsets)
      for (whole k = more_offsets[row]; k < more_offsets[row + 1]; k++)
        end = with_entry(offsets[row], end, more_columns[k], more_values[k], indices, data);
    for (whole k = row * size; k < (row + 1) * size; k++)
      if (columns[k] >= 0 && values[k] != 0)
        end = with_entry(offsets[row], end, columns[k], values[k], indices, data);
    offsets[row + 1] = end;
  }
}

/* Move the entries in columns from `owned` on into a second CSR matrix, whose first offset is given. */
void split_columns(whole count, whole owned, int32_t *offsets, int32_t *indices, double *data, int32_t *other_offsets,
                   int32_t *other_indices, double *other_data) {
  for (int32_t row = 0, k = 0, kept = 0, moved = 0; row < count; row++) {
    for (; k < offsets[row + 1]; k++)
      if (indices[k] < owned)
        indices[kept] = indices[k], data[kept++] = data[k];
      else
        other_indices[moved] = indices[k] - owned, other_data[moved++] = data[k];
    offsets[row + 1] = kept, other_offsets[row + 1] = moved;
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
