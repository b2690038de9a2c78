/* Facets as their cells see them, and quadrature on them. */

/* For each facet its first cell, or its first and its last, each with the facet's local number in it.
   cell_facets: (., size); cells, offsets: of all facets; out: (count, sides, 2) */
void name_facets(whole count, const whole *facets, whole sides, whole size, const int32_t *cell_facets,
                 const int32_t *cells, const int32_t *offsets, whole *out) {
  for (const whole *facet = facets; facet < facets + count; facet++)
    for (whole side = 0; side < sides; side++, out += 2) {
      out[0] = cells[offsets[*facet + side] - side], out[1] = 0;
      for (whole k = 1; k < size; k++)
        out[1] += k * (cell_facets[out[0] * size + k] == *facet);
    }
}

/* A rule of n points on one part of each facet, as its one or two cells see it. facets: (rows, sides, 2), a cell and
   its local facet; span: (2, rows), in fractions of the edge of side `lead`; x: (2, count), the mesh's nodes, of which
   each cell has `size`; edge_corners: (2, size); of_reference: (3, size), the corners and `anticlockwise`;
   out: (3 + 2 * sides, rows, n), the weights, the positions and each side's reference points;
   normals: (sides, 2, rows), outward */
void facet_quadrature(whole rows, whole sides, whole lead, const whole *facets, const double *span, whole n,
                      const double *fractions, const double *weights, whole count, const double *x, whole size,
                      const int32_t *nodes, const whole *edge_corners, const double *of_reference, double *out,
                      double *normals) {
  const whole all = rows * n;
  for (whole row = 0; row < rows; row++, facets += 2 * sides) {
    const double first = span[row], width = span[rows + row] - first;
    two lead_start = {0};
    for (whole k = 0; k < sides; k++) {
      const whole side = (lead + k) % sides, facet = facets[2 * side + 1];
      const whole from = edge_corners[facet], to = edge_corners[size + facet];
      const int32_t *own = nodes + size * facets[2 * side];
#define CORNER(c) ((two){x[own[c]], x[count + own[c]]})
      const two start = CORNER(from), way = CORNER(to) - start;
      const two rising = CORNER(size - 1) - CORNER(0), falling = CORNER(2) - CORNER(1);
#undef CORNER
      const double length = sqrt(way[0] * way[0] + way[1] * way[1]);
      const double sign = of_reference[2 * size + facet] * (rising[0] * falling[1] > rising[1] * falling[0] ? 1 : -1);
      normals[2 * side * rows + row] = sign * way[1] / length;
      normals[(2 * side + 1) * rows + row] = -sign * way[0] / length;
      if (k == 0)
        lead_start = start;
      const int is_reversed = start[0] != lead_start[0] || start[1] != lead_start[1];
      for (whole q = 0, at = row * n; q < n; q++, at++) {
        const double fraction = first + width * fractions[q], along = is_reversed ? 1 - fraction : fraction;
        for (whole d = 0; d < 2; d++) {
          const double *corners = of_reference + d * size;
          out[(3 + 2 * side + d) * all + at] = corners[from] + (corners[to] - corners[from]) * along;
          if (k == 0)
            out[(1 + d) * all + at] = start[d] + way[d] * fraction;
        }
        if (k == 0)
          out[at] = length * width * weights[q];
      }
    }
  }
}
