/* The vertices of a regular grid. NumPy would copy each array of 32-bit indices before it used it. */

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

/* out = first[i], plus second[j] if that is given. */
void add_looked_up(whole count, const int32_t *first, const int32_t *i, const int32_t *second, const int32_t *j,
                   int32_t *out) {
  for (whole k = 0; k < count; k++)
    out[k] = first[i[k]] + (second ? second[j[k]] : 0);
}
