/* The Frenet cells: whether a cell is fit for the coordinates of its curve, its strips, and the parts of its facets. */

/* The least 1 + eta kappa in such a cell. At zero, a centre of curvature, the Frenet map folds over. */
static const double MIN_STRETCH = 0.1;

/* number: among the cells that were tried; ends: xi, the point and the tangent at each end of its interval;
   depths: about the greatest |eta| on each side */
typedef struct {
  whole number;
  double corner_eta[4], ends[2][5], diameter;
  two depths;
} FrenetCell;

/* An interval of xi, on one side of the curve */
typedef struct {
  whole cell, side;
  double start, end;
} Strip;

typedef struct {
  whole cell, facet, side;
  double start, end;
} FacetPart;

/* normals, starts: (2, edges), of the cell's facets; covered: the area of its strips so far */
typedef struct {
  Curves c;
  const CellKind *kind;
  whole n;
  const double *nodes, *weights;
  List *strips, *arcs, *parts, *keys;
  whole cell, curve;
  Corners corners;
  double normals[8], starts[8], diameter, tolerance, covered;
  two depths;
  int folds;
} Stripping;

typedef int64_t four_flags __attribute__((vector_size(32)));
#define WHERE(flags, yes, no) ((four)(((flags) & (four_flags)(yes)) | (~(flags) & (four_flags)(no))))

/* Of one, two or three strips, each from a start to an end: the areas on the two sides, and the length times the cell's
   diameter. This is `extent_of`, for four lines at a time. */
WIDE
static void measure_strips(Stripping *s, int count, const two *strips, double (*out)[3]) {
  enum { BLOCKS = 3 * MOST / 4 };
  const int size = s->kind->size, lines = count * s->n;
  double g[3][2][4 * BLOCKS], found[3][4 * BLOCKS], jet[3][2] = {{0}};
  for (int i = 0, strip = 0, node = 0; i < (lines + 3) / 4 * 4; i++) {
    if (i < lines)
      taylor(s->c.rows, s->c.panels, s->curve,
             strips[strip][0] + (strips[strip][1] - strips[strip][0]) * s->nodes[node], 2, jet);
    for (int k = 0; k < 6; k++)
      g[k / 2][k % 2][i] = jet[k / 2][k % 2];
    if (++node == s->n)
      strip++, node = 0;
  }
  for (int i = 0; i < lines; i += 4) {
    const four x = *(four *)(g[0][0] + i), y = *(four *)(g[0][1] + i), zero = {0};
    const four u = *(four *)(g[1][0] + i), v = *(four *)(g[1][1] + i), square = u * u + v * v;
    /* Along the normal (v, -u), eta is in units of the speed. */
    const four bend = 2 * (u * *(four *)(g[2][1] + i) - v * *(four *)(g[2][0] + i)) / square;
    const four speed = {sqrt(square[0]), sqrt(square[1]), sqrt(square[2]), sqrt(square[3])},
               bound = s->diameter / speed;
    four low = -bound, high = bound;
    for (int e = 0; e < size; e++) {
      const four rate = s->normals[e] * v - s->normals[size + e] * u;
      const four eta = (s->normals[e] * (s->starts[e] - x) + s->normals[size + e] * (s->starts[size + e] - y)) / rate;
      low = WHERE((rate < -1e-12 * speed) & (eta > low), eta, low);
      high = WHERE((rate > 1e-12 * speed) & (eta < high), eta, high);
    }
    low = WHERE(low < bound, low, bound), high = WHERE(high > low, high, low);
    const four below = (low + low * low * bend / 2) * square, above = (high + high * high * bend / 2) * square;
    *(four *)(found[0] + i) = WHERE(high > 0, zero, above) - WHERE(low > 0, zero, below);
    *(four *)(found[1] + i) = WHERE(high > 0, above, zero) - WHERE(low > 0, below, zero);
    *(four *)(found[2] + i) = speed * s->diameter;
    const four_flags folds = (1 + low * bend < MIN_STRETCH) | (1 + high * bend < MIN_STRETCH);
    s->folds |= (folds[0] | folds[1] | folds[2] | folds[3]) != 0;
  }
  for (int strip = 0; strip < count; strip++)
    for (int k = 0; k < 3; k++) {
      double sum = 0;
      for (int node = 0; node < s->n; node++)
        sum += found[k][strip * s->n + node] * s->weights[node];
      out[strip][k] = sum * (strips[strip][1] - strips[strip][0]);
    }
}

/* Halves a strip until the rule gives those measures to round-off. Its own may be known. */
APART void add_strips(Stripping *s, double start, double end, const double *measures, int halvings) {
  const double middle = (start + end) / 2;
  double halves[3][3], misfit = 0;
  measure_strips(s, measures ? 2 : 3, (two[]){{start, middle}, {middle, end}, {start, end}}, halves);
  measures = measures ? measures : halves[2];
  for (int k = 0; k < 3; k++)
    misfit = greater_of(misfit, fabs(halves[0][k] + halves[1][k] - measures[k]));
  if (misfit > s->tolerance && halvings < 10 && !s->folds) {
    add_strips(s, start, middle, halves[0], halvings + 1);
    add_strips(s, middle, end, halves[1], halvings + 1);
    return;
  }
  const CurveFrame f = curve_frame(s->c, s->curve, middle);
  const two extent = extent_of(f.x, f.normal, s->kind->size, s->normals, s->starts, s->diameter);
  const int has_side[2] = {extent[0] < 0 && extent[1] > extent[0], extent[1] > 0 && extent[1] > extent[0]};
  for (int side = 0; side < 2; side++)
    if (has_side[side]) {
      PUSH_TO(s->strips, Strip, {s->cell, side, start, end});
      /* A bulge of the curve through one edge is deepest between the corners. */
      s->depths[side] = greater_of(s->depths[side], fabs(extent[side]));
    }
  if (has_side[0] && has_side[1])
    PUSH_TO(s->arcs, Strip, {s->cell, 0, start, end});
  s->covered += halves[0][0] + halves[1][0] + halves[0][1] + halves[1][1];
}

APART void add_facet_parts(const Stripping *s, const FrenetCell *cell, const Crossing *first, const Crossing *end,
                           double sharpness) {
  /* The basis is singular at a centre of curvature, so Gauss rules need parts shorter than the distance to it. */
  const whole count = 1 + (whole)(sharpness / 0.7), only = 0;
  for (int edge = 0; edge < s->kind->size; edge++) {
    s->keys->count = 0;
    for (whole k = 0; k <= count; k++)
      PUSH_TO(s->keys, SortKey, {(double)k / count});
    for (const Crossing *each = first; each < end; each++)
      if (each->facet == edge)
        PUSH_TO(s->keys, SortKey, {each->fraction});
    const two origin = edge_end(s->kind, &s->corners, edge, 0), way = edge_end(s->kind, &s->corners, edge, 1) - origin;
    for (const SortKey *tick = sorted_keys(s->keys), *last = tick + s->keys->count - 1; tick < last; tick++) {
      if (!(tick[1].a > tick->a))
        continue;
      const two x = origin + way * ((tick->a + tick[1].a) / 2);
      double found[6] = {cell->corner_eta[s->kind->edge_corners[edge][0]]};
      /* An edge that the curve does not cross lies on the side of its corners, if that is clear. */
      if (s->keys->count > count + 1 || !(fabs(found[0]) > 1e-3 * s->diameter))
        frenet_points(s->c.rows, s->c.panels, 1, &s->curve, 1, &only, *cell->ends, (double[]){x[0], x[1]}, found);
      PUSH_TO(s->parts, FacetPart, {s->cell, edge, found[0] >= 0, tick->a, tick[1].a});
    }
  }
}

/* Returns whether the Frenet map is one to one on the cell. If not, it may have added some strips. */
APART int describe_cell(Stripping *s, FrenetCell *cell, const Crossing *first, const Crossing *end) {
  double middle = 0, sharpness = 0, speed = 0;
  for (const Crossing *each = first; each < end; each++)
    middle += each->t;
  middle /= end - first;
  const double reach = 2 * s->diameter / curve_frame(s->c, s->curve, middle).speed;
  two interval = {INFINITY, -INFINITY};
  s->keys->count = 0, s->depths = (two){-INFINITY, -INFINITY};
  for (int k = 0; k < s->kind->size; k++) {
    const two corner = s->corners.at[k];
    const double xi = foot_on_curve(s->c, s->curve, corner, middle, middle - reach, middle + reach);
    const CurveFrame f = curve_frame(s->c, s->curve, xi);
    const double stretch = 1 + (cell->corner_eta[k] = dot_of(corner - f.x, f.normal)) * f.curvature;
    if (!(fabs(dot_of(corner - f.x, f.tangent)) <= 1e-6 * s->diameter && stretch >= MIN_STRETCH))
      return 0;
    sharpness = greater_of(sharpness, s->diameter * fabs(f.curvature / stretch));
    s->depths = upper_corner(s->depths, (two){-cell->corner_eta[k], cell->corner_eta[k]});
    interval = (two){lesser_of(interval[0], xi), greater_of(interval[1], xi)};
    PUSH_TO(s->keys, SortKey, {xi});
    set_column(s->normals, s->kind->size, k, outward_normal(s->kind, &s->corners, k));
    set_column(s->starts, s->kind->size, k, edge_end(s->kind, &s->corners, k, 0));
  }
  for (const Crossing *each = first; each < end; each++) {
    if (fabs(each->t - (interval[0] + interval[1]) / 2) > (interval[1] - interval[0]) * (0.5 + 1e-6))
      return 0;
    PUSH_TO(s->keys, SortKey, {clamped(each->t, interval[0], interval[1])});
  }
  for (int k = 0; k < 2; k++) {
    const CurveFrame f = curve_frame(s->c, s->curve, interval[k]);
    memcpy(cell->ends[k], (double[]){interval[k], f.x[0], f.x[1], f.tangent[0], f.tangent[1]}, sizeof cell->ends[k]);
    speed = greater_of(speed, f.speed);
  }
  /* Positions carry the round-off of the coordinates and of the parameter. */
  const double farthest = greater_of(fabs(interval[0]), fabs(interval[1])), area = fabs(signed_area_of(&s->corners));
  const double noise = 4 * DBL_EPSILON * (length_of(s->corners.at[0]) + speed * farthest + s->diameter);
  s->tolerance = 1e-12 * area + 4 * noise * s->diameter, s->covered = s->folds = 0;
  for (const SortKey *tick = sorted_keys(s->keys), *last = tick + s->keys->count - 1; tick < last; tick++)
    if ((tick[1].a - tick->a) * speed > noise && !s->folds)
      add_strips(s, tick->a, tick[1].a, NULL, 0);
  /* The strips tile the cell exactly if, and only if, the Frenet map is one to one on it. */
  if (s->folds || !(fabs(s->covered - area) <= 1e3 * s->tolerance))
    return 0;
  add_facet_parts(s, cell, first, end, sharpness);
  cell->diameter = s->diameter, cell->depths = s->depths;
  return 1;
}

/* Those of some cells that are fit, their strips for a rule of n <= MOST points, their arcs and the parts of their
   facets. The crossings of each run from its `starts` on, and have their t on one lap. corners: (2, size, cells) */
void make_frenet_cells(const double *curves, const double *panels, const whole *cell_kind, whole n, const double *nodes,
                       const double *weights, whole cells, const double *corners, const whole *starts,
                       const whole *crossing_rows, whole *handles) {
  COLLECT_IN(handles)
  const Crossing *crossings = (const Crossing *)crossing_rows;
  Stripping s = {{curves, panels}, (const CellKind *)cell_kind, n, nodes, weights};
  s.strips = lists + 1, s.arcs = lists + 2, s.parts = lists + 3, s.keys = lists + 4;
  for (whole k = 0; k < cells; k++) {
    const whole strips = s.strips->count, arcs = s.arcs->count;
    FrenetCell cell = {k};
    s.cell = lists->count, s.curve = crossings[starts[k]].curve;
    s.corners = corners_in_table(s.kind->size, cells, corners, k), s.diameter = diameter_of(&s.corners);
    if (describe_cell(&s, &cell, crossings + starts[k], crossings + starts[k + 1]))
      PUSH_TO(lists, FrenetCell, cell);
    else
      s.strips->count = strips, s.arcs->count = arcs;
  }
}
