/* Points in cells, in reference and in Frenet coordinates. */

/* Newton's method for the reference coordinates of x, (2, rows, n).
   terms: (4, 2, rows), of the bilinear map; out: (2, rows, n) */
void reference_points(whole rows, whole n, const double *terms, const double *x, double *out) {
  const whole all = rows * n;
  for (whole r = 0; r < rows; r++) {
    double t[4][2];
    for (int k = 0; k < 8; k++)
      t[k / 2][k % 2] = terms[k * rows + r];
    const int is_affine = t[3][0] == 0 && t[3][1] == 0;
    for (whole i = r * n; i < (r + 1) * n; i++) {
      double at[2] = {0.5, 0.5};
      for (int step = 0; step < 30; step++) {
        double gap[2], by_x[2], by_y[2], moved = 0;
        for (int d = 0; d < 2; d++) {
          by_x[d] = t[1][d] + t[3][d] * at[1], by_y[d] = t[2][d] + t[3][d] * at[0];
          gap[d] = (x[d * all + i] - t[0][d]) - (by_x[d] * at[0] + t[2][d] * at[1]);
        }
        const double area = by_x[0] * by_y[1] - by_x[1] * by_y[0];
        const double way[2] = {(gap[0] * by_y[1] - gap[1] * by_y[0]) / area,
                               (by_x[0] * gap[1] - by_x[1] * gap[0]) / area};
        for (int d = 0; d < 2; d++) {
          /* Far outside a distorted cell the map has no inverse; the bound keeps such points finite. */
          const double next = isnan(way[d]) ? at[d] : clamped(at[d] + way[d], -1e3, 1e3);
          moved += fabs(next - at[d]);
          at[d] = next;
        }
        if (is_affine || moved < 1e-9)
          break;
      }
      out[i] = at[0], out[all + i] = at[1];
    }
  }
}

/* out: (6, all), at i: eta, xi and their gradients */
static inline void set_frenet(const double *frame, double eta, double xi, whole all, whole i, double *out) {
  const double rate = 1 / (frame[6] * (1 + eta * frame[7]));
  const double found[6] = {eta, xi, frame[4], frame[5], frame[2] * rate, frame[3] * rate};
  for (int k = 0; k < 6; k++)
    out[k * all + i] = found[k];
}

/* The inverse Frenet map at x, (2, rows, n). ends: (cells, 2, 5), xi, the point and the tangent at each end of a
   cell's interval; out: (6, rows, n) */
void frenet_points(const double *curves, const double *panels, whole rows, const whole *curve, whole n,
                   const whole *cell, const double *ends, const double *x, double *out) {
  const whole all = rows * n;
  for (whole start = 0; start < all; start += FEET) {
    const whole end = start + FEET < all ? start + FEET : all;
    Foot feet[FEET];
    for (whole i = start; i < end; i++) {
      const double *first = ends + 10 * cell[i / n], *last = first + 5, width = last[0] - first[0];
      const double px = x[i], py = x[all + i];
      const double ahead = (px - first[1]) * first[3] + (py - first[2]) * first[4];
      const double behind = (px - last[1]) * last[3] + (py - last[2]) * last[4];
      const double guess = first[0] + width * clamped(ahead / (ahead - behind), 0, 1);
      feet[i - start] = (Foot){curve[i / n], px, py, guess, first[0] - 1e-3 * width, last[0] + 1e-3 * width};
    }
    find_feet(curves, panels, end - start, feet);
    for (whole i = start; i < end; i++) {
      const Foot *foot = feet + i - start;
      double f[8];
      frame_at(curves, panels, foot->curve, foot->t, f);
      set_frenet(f, (foot->x - f[0]) * f[4] + (foot->y - f[1]) * f[5], foot->t, all, i, out);
    }
  }
}

/* Points at n fractions of the way across each of `count` normal lines in each strip. xi: (rows, count);
   frames: the five fields of a frame there; extent: (2, rows, count); side, width: (rows,);
   out: (9, rows, count * n), as above, and then the position, clear of the curve, and the area element */
void fill_lines(whole rows, whole count, whole n, const double *across, const whole *side, const double *width,
                const double *xi, const double **frames, const double *extent, double clearance, double *out) {
  const whole lines = rows * count, all = lines * n;
  for (whole line = 0; line < lines; line++) {
    double f[8] = {[6] = frames[3][line], [7] = frames[4][line]};
    for (int k = 0; k < 6; k++)
      f[k] = frames[k / 2][k % 2 * lines + line];
    const double sign = 2 * side[line / count] - 1, low = extent[line], depth = extent[lines + line] - low;
    for (whole i = line * n; i < (line + 1) * n; i++) {
      const double eta = low + depth * across[i - line * n], clear = sign * eta < clearance ? sign * clearance : eta;
      set_frenet(f, eta, xi[line], all, i, out);
      out[6 * all + i] = f[0] + clear * f[4], out[7 * all + i] = f[1] + clear * f[5];
      out[8 * all + i] = width[line / count] * depth * f[6] * (1 + eta * f[7]);
    }
  }
}

/* The least and the greatest distance inside a convex cell along a line, from its origin along its direction.
   The cell has outward normals and a point on each edge, each (2, edges). */
static inline two extent_of(two origin, two direction, whole edges, const double *normals, const double *starts,
                            double bound) {
  double low = -bound, high = bound;
  for (whole e = 0; e < edges; e++) {
    const two normal = column_at(normals, edges, e);
    const double rate = dot_of(normal, direction), room = dot_of(normal, column_at(starts, edges, e) - origin);
    /* An edge along the line bounds nothing. */
    if (rate < -1e-12 && room / rate > low)
      low = room / rate;
    if (rate > 1e-12 && room / rate < high)
      high = room / rate;
  }
  low = low < bound ? low : bound;
  return (two){low, high > low ? high : low};
}

/* The normal lines at n fractions of each strip. Those of a cell are adjacent. corners: (2, size, cells);
   out: (11, rows, n): xi, the frame, and the least and the greatest eta on the strip's side */
void normal_lines(const double *curves, const double *panels, const whole *cell_kind, whole cells,
                  const double *corners, const double *diameters, const whole *curve, whole rows, const whole *cell,
                  const whole *side, const double *start, const double *end, whole n, const double *along,
                  double *out) {
  const CellKind *kind = (const CellKind *)cell_kind;
  const whole all = rows * n;
  double normals[8], starts[8];
  for (whole r = 0, first = 0; r < rows; r++) {
    if (!r || cell[r] != cell[r - 1]) {
      const Corners c = corners_in_table(kind->size, cells, corners, cell[first = r]);
      for (int e = 0; e < kind->size; e++) {
        set_column(normals, kind->size, e, outward_normal(kind, &c, e));
        set_column(starts, kind->size, e, edge_end(kind, &c, e, 0));
      }
    }
    /* The two sides of a strip have the same frames. */
    whole twin = first;
    while (twin < r && (start[twin] != start[r] || end[twin] != end[r]))
      twin++;
    for (whole q = 0, i = r * n; q < n; q++, i++) {
      double f[8];
      out[i] = start[r] + (end[r] - start[r]) * along[q];
      if (twin == r)
        frame_at(curves, panels, curve[cell[r]], out[i], f);
      for (int k = 0; k < 8; k++)
        out[(1 + k) * all + i] = f[k] = twin == r ? f[k] : out[(1 + k) * all + twin * n + q];
      const two x = {f[0], f[1]}, normal = {f[4], f[5]};
      const two extent = extent_of(x, normal, kind->size, normals, starts, diameters[cell[r]]);
      set_column(out + 9 * all, all, i, side[r] ? upper_corner(extent, (two){0}) : lower_corner(extent, (two){0}));
    }
  }
}

/* Lower the depths, (cells, 2), to half the height of each crossing that is within reach of one of the cell's own, and
   lies on another curve or faces it. cell, curve, t, reach: of the n crossings */
void depths_to_neighbours(const double *curves, const double *panels, whole n, const whole *curve, const double *t,
                          const whole *cell, const double *reach, double *depths, whole *handles) {
  COLLECT_IN(handles)
  List *tree = lists + 1;
  CurveFrame *frames = ROOM_IN(lists + 3, CurveFrame, n);
  for (whole i = 0; i < n; i++) {
    frames[i] = curve_frame((Curves){curves, panels}, curve[i], t[i]);
    PUSH_TO(tree, Disc, {frames[i].x, 0, i});
  }
  plant_in_lists(tree);
  for (whole i = 0; i < n; i++, lists->count = 0) {
    add_discs_meeting(tree, frames[i].x, reach[i], i, lists);
    for (whole k = 0; k < lists->count; k++) {
      const whole j = ROWS_OF(lists, whole)[2 * k + 1];
      const double height = dot_of(frames[j].x - frames[i].x, frames[i].normal);
      double *depth = depths + 2 * cell[i] + (height > 0);
      if (curve[i] != curve[j] || dot_of(frames[i].normal, frames[j].normal) < -0.5)
        *depth = lesser_of(*depth, fabs(height) / 2);
    }
  }
}

/* Of the cells of a mesh with the nodes x, (2, count): their centres, (2, cells), their diameters, and whether each is
   the first one shifted, up to the noise. found: the largest twist of their maps; the largest distance of a corner
   from its centre, in diameters; and a cell that is not convex, or -1 */
void measure_cells(const whole *cell_kind, whole count, const double *x, const int32_t *nodes, whole cells,
                   double noise, double *centres, double *diameters, int32_t *is_congruent, double *found) {
  const CellKind *kind = (const CellKind *)cell_kind;
  Corners first = {0};
  found[0] = found[1] = 0, found[2] = -1;
  for (whole cell = 0; cell < cells; cell++) {
    const Corners c = corners_in_mesh(kind->size, count, x, nodes, cell);
    if (!cell)
      first = c;
    int is_same = kind->size == 4;
    for (int k = 1; k < 4; k++) {
      const two misfit = (c.at[k] - c.at[0]) - (first.at[k] - first.at[0]);
      is_same &= (fabs(misfit[0]) <= noise) & (fabs(misfit[1]) <= noise);
    }
    set_column(centres, cells, cell, centre_of(kind, &c));
    is_congruent[cell] = is_same, diameters[cell] = is_same && cell ? diameters[0] : diameter_of(&c);
    if (is_same && cell)
      continue;
    for (int k = 0; k < 4; k++)
      found[1] = greater_of(found[1], length_of(c.at[k] - centre_of(kind, &c)) / diameters[cell]);
    const two bottom = c.at[1] - c.at[0], top = c.at[3] - c.at[2], left = c.at[2] - c.at[0], right = c.at[3] - c.at[1];
    const double turn = cross_of(bottom, left);
    int is_convex = turn * cross_of(bottom, right) > 0;
    if (kind->size == 4) {
      is_convex &= turn * cross_of(top, left) > 0 && turn * cross_of(top, right) > 0;
      found[0] = greater_of(found[0], greater_of(fabs(top[0] - bottom[0]), fabs(top[1] - bottom[1])));
    }
    if (!is_convex && found[2] < 0)
      found[2] = cell;
  }
}
