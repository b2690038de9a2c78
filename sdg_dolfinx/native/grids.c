/* The vertices and cells of a regular grid. tests/test_multilevel.py checks the coarse spaces that they lead to. */

/* The nearest lines of each vertex, and the material of its last cell. vertices, nodes: (count, 4); x: (2, size) */
void describe_vertices(whole count, const int32_t *vertices, const int32_t *nodes, const int32_t *cell_material,
                       whole size, const double *x, const double *origin, const double *spacing, int32_t *i, int32_t *j,
                       int32_t *material) {
  const double x0 = origin[0], y0 = origin[1], along = 1 / spacing[0], up = 1 / spacing[1];
  for (whole k = 0; k < 4 * count; k++) {
    i[vertices[k]] = (x[nodes[k]] - x0) * along + 0.5, j[vertices[k]] = (x[size + nodes[k]] - y0) * up + 0.5;
    material[vertices[k]] = cell_material[k / 4];
  }
}

/* out = first[i], plus second[j] if that is given. NumPy would first copy i and j to 64 bits. */
void add_looked_up(whole count, const int32_t *first, const int32_t *i, const int32_t *second, const int32_t *j,
                   int32_t *out) {
  for (whole k = 0; k < count; k++)
    out[k] = first[i[k]] + (second ? second[j[k]] : 0);
}

/* Below, each cell has `size` rows, and 4 coarse corners. It answers for `own` of its `nodes`, at which the corners'
   hats have the values `weights`, (own, 4). */

/* The unknown at a vertex of a cell takes that vertex's value alone, so its row of the prolongation has one column. */
void find_coarse_corners(whole count, whole size, const int32_t *rows, const int32_t *vertices, whole own,
                         const int32_t *nodes, const int32_t *offsets, const int32_t *columns, int32_t *corners,
                         int32_t *is_covered) {
  for (; count--; rows += size, corners += 4) {
    for (int k = 0; k < 4; k++)
      corners[k] = columns[offsets[rows[vertices[k]]]];
    for (whole k = 0; k < own; k++)
      is_covered[rows[nodes[k]]] = 1;
  }
}

INLINED void restrict_alike(whole count, const int size, const int own, const int32_t *rows, const int32_t *corners,
                            const int32_t *nodes, const four *weights, const four *matrix, const double *b,
                            const double *x, double *restrict load) {
  for (; count--; rows += size, corners += 4) {
    four sums[2] = {{0}};
    for (int k = 0; k < own; k++)
      sums[k % 2] += b[rows[nodes[k]]] * weights[k];
    for (int k = 0; k < size; k++)
      sums[k % 2] -= x[rows[k]] * matrix[k];
    sums[0] += sums[1];
    for (int k = 0; k < 4; k++)
      load[corners[k]] += sums[0][k];
  }
}

/* load[corners] += b[own rows] @ weights - x[rows] @ matrix. matrix: (size, 4) */
FUSED
void restrict_cells(whole count, whole size, const int32_t *rows, const int32_t *corners, whole own,
                    const int32_t *nodes, const double *weights, const double *matrix, const double *b, const double *x,
                    double *restrict load) {
#define RESTRICT(n, k) restrict_alike(count, n, k, rows, corners, nodes, (four *)weights, (four *)matrix, b, x, load)
#define RESTRICT_FOR(n, k) size == n && own == k ? RESTRICT(n, k)
  RESTRICT_FOR(8, 3) : RESTRICT_FOR(9, 4) : RESTRICT_FOR(12, 5) : RESTRICT_FOR(16, 7) : RESTRICT(size, own);
}

/* A matrix, plus that of some cells of a grid. Those have the corners (cells, 4) and the element matrices
   `matrices[kinds]`, (., 4, 4). around: (count, 4), all -1 */
void add_grid_cells(whole count, const int32_t *offsets, const int32_t *columns, const double *values, whole cells,
                    const int32_t *corners, const int32_t *kinds, const double *matrices, int32_t *around,
                    int32_t *new_offsets, int32_t *new_columns, double *new_values) {
  static const int place[4] = {0, 1, 3, 4};
  for (whole cell = 0; cell < cells; cell++)
    for (int i = 0; i < 4; i++)
      around[4 * (whole)corners[4 * cell + i] + i] = cell;
  whole end = new_offsets[0] = 0;
  for (whole row = 0; row < count; row++) {
    int32_t neighbours[9] = {-1, -1, -1, -1, -1, -1, -1, -1, -1};
    double stencil[9] = {0};
    for (int i = 0; i < 4; i++) {
      const whole cell = around[4 * row + i];
      if (cell >= 0)
        for (int j = 0; j < 4; j++) {
          neighbours[4 + place[j] - place[i]] = corners[4 * cell + j];
          stencil[4 + place[j] - place[i]] += matrices[16 * (whole)kinds[cell] + 4 * i + j];
        }
    }
    const whole start = end;
    for (int j = 0; j < 9; j++)
      if (neighbours[j] >= 0)
        new_columns[end] = neighbours[j], new_values[end++] = stencil[j];
    for (whole k = offsets[row], known = end; k < offsets[row + 1]; k++) {
      whole at = start;
      while (at < known && new_columns[at] != columns[k])
        at++;
      if (at < known)
        new_values[at] += values[k];
      else
        new_columns[end] = columns[k], new_values[end++] = values[k];
    }
    new_offsets[row + 1] = end;
  }
}
