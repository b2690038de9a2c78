/* Curves cut into short convex segments, and where those cross the edges of cells. */

static Segment segment_between(whole curve, whole is_straight, two t, Jet first, Jet last) {
  const two middle = (first.x + last.x) / 2;
  return (Segment){curve, is_straight, t, {first.x, last.x}, {first.v, last.v}, middle, length_of(last.x - first.x)};
}

/* is_straight: (curves,); t: (2, n) */
void fill_segments(const double *curves, const double *panels, whole n, const whole *curve, const whole *is_straight,
                   const double *t, whole *out) {
  const Curves c = {curves, panels};
  Jet last = {{0}};
  for (whole i = 0; i < n; i++) {
    const Jet first = i && curve[i] == curve[i - 1] && t[i] == t[n + i - 1] ? last : curve_jet(c, curve[i], t[i], 1);
    last = curve_jet(c, curve[i], t[n + i], 1);
    ((Segment *)out)[i] = segment_between(curve[i], is_straight[curve[i]], column_at(t, n, i), first, last);
  }
}

typedef struct {
  Curves c;
  whole curve, is_straight, most;
  two low, high;
  double longest;
  List *found;
} Segmenting;

static two curvature_sign(const void *data, double t) {
  const Segmenting *s = data;
  double g[8];
  curve_derivatives(s->c.rows, s->c.panels, 1, &s->curve, &t, 3, g);
  return (two){g[2] * g[5] - g[3] * g[4], g[2] * g[7] - g[3] * g[6]};
}

APART void add_segments(const Segmenting *s, two t, Jet first, int depth) {
  /* At its very end the next panel would answer. */
  const Jet looks[3] = {first, curve_jet(s->c, s->curve, mix_of(t, 1 - 1e-6), 2),
                        curve_jet(s->c, s->curve, mix_of(t, 0.5), 2)};
  double squares[3], bend[3], most = 0;
  two low = first.x, high = first.x;
  for (int k = 0; k < 3; k++) {
    squares[k] = dot_of(looks[k].v, looks[k].v);
    bend[k] = cross_of(looks[k].v, looks[k].a) / squares[k] * (t[1] - t[0]), most = greater_of(most, fabs(bend[k]));
    low = lower_corner(low, looks[k].x), high = upper_corner(high, looks[k].x);
  }
  const double size = sqrt(greater_of(greater_of(squares[0], squares[1]), squares[2])) * (t[1] - t[0]);
  low -= size, high += size;
  const int is_near = high[0] >= s->low[0] && high[1] >= s->low[1] && low[0] <= s->high[0] && low[1] <= s->high[1];
  const int turns = most > MAX_TURN || dot_of(first.v, looks[1].v) < cos(MAX_TURN) * sqrt(squares[0] * squares[1]) ||
                    (bend[0] * bend[2] < 0 && bend[1] * bend[2] < 0 && most > 1e-6);
  if (((is_near && size > s->longest) || (turns && size > 1e-6 * s->longest)) && depth < 60) {
    const double middle = mix_of(t, 0.5);
    for (int k = 0; k < 2 && s->found->count < s->most; k++)
      add_segments(s, k ? (two){middle, t[1]} : (two){t[0], middle}, looks[2 * k], depth + 1);
    return;
  }
  if (bend[0] * bend[1] < 0 && lesser_of(fabs(bend[0]), fabs(bend[1])) > 1e-3 * most + 1e-12) {
    const double inflection = bracketed_root(curvature_sign, s, t, bend[0], mix_of(t, 0.5), 1e-6 * (t[1] - t[0]));
    const Jet there = curve_jet(s->c, s->curve, inflection, 1);
    PUSH_TO(s->found, Segment, segment_between(s->curve, s->is_straight, (two){t[0], inflection}, first, there));
    t[0] = inflection, first = there;
  }
  PUSH_TO(s->found, Segment, segment_between(s->curve, s->is_straight, t, first, curve_jet(s->c, s->curve, t[1], 1)));
}

/* Up to about `most` segments of n intervals t, (2, n). Those near the box, (2, 2), are no longer than `longest`. */
void cut_into_segments(const double *curves, const double *panels, whole n, const whole *curve,
                       const whole *is_straight, const double *t, const double *box, double longest, whole most,
                       whole *handles) {
  COLLECT_IN(handles)
  Segmenting s = {{curves, panels}, 0, 0, most, {box[0], box[1]}, {box[2], box[3]}, longest, lists};
  for (whole i = 0; i < n && lists->count < most; i++) {
    s.curve = curve[i], s.is_straight = is_straight[curve[i]];
    add_segments(&s, column_at(t, n, i), curve_jet(s.c, s.curve, t[i], 2), 0);
  }
}

/* A row of Crossings */
typedef struct {
  whole cell, facet;
  double fraction;
  whole curve;
  double t;
  whole segment;
} Crossing;

/* The t at which a curve meets a line or, for order 1, is parallel to it, between ends with these values of either */
static double curve_meets(Curves c, whole curve, PlaneLine line, two ends, two values, int order) {
  /* On this arc, s is t. */
  const Arc arc = {curve, {0, 1}};
  const double guess = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1]);
  const double limit = 4 * DBL_EPSILON * greater_of(fabs(ends[0]), fabs(ends[1]));
  return bracketed_root(height_of_arc, &(ArcHeight){c, &arc, line, order}, ends, values[0], guess, limit);
}

/* The t, at most two, at which a segment crosses a line. Returns how many. */
static int crossings_of_line(Curves c, const Segment *s, PlaneLine line, double *t) {
  const two height = {cross_of(line.way, s->x[0] - line.origin), cross_of(line.way, s->x[1] - line.origin)};
  if ((height[0] < 0) != (height[1] < 0)) {
    t[0] = curve_meets(c, s->curve, line, s->t, height, 0);
    return 1;
  }
  const two slope = {cross_of(line.way, s->velocity[0]), cross_of(line.way, s->velocity[1])};
  if (!(slope[0] * slope[1] < 0 && fabs(height[0]) <= 2 * fabs(slope[0]) * (s->t[1] - s->t[0])))
    return 0;
  const double apex = curve_meets(c, s->curve, line, s->t, slope, 1);
  const double top = cross_of(line.way, curve_jet(c, s->curve, apex, 0).x - line.origin);
  if ((top < 0) == (height[0] < 0))
    return 0;
  t[0] = curve_meets(c, s->curve, line, (two){s->t[0], apex}, (two){height[0], top}, 0);
  t[1] = curve_meets(c, s->curve, line, (two){apex, s->t[1]}, (two){top, height[1]}, 0);
  return 2;
}

/* Of n pairs of a cell and a segment's row, which are sorted by cell. They come sorted by cell, curve and t. */
void cross_edges(const double *curves, const double *panels, const whole *segments, const whole *cell_kind, whole count,
                 const double *x, const int32_t *nodes, whole n, const whole *cell, const whole *row, whole *handles) {
  COLLECT_IN(handles)
  const Curves c = {curves, panels};
  const CellKind *kind = (const CellKind *)cell_kind;
  List *of_cell = lists + 1, *keys = lists + 2;
  for (whole i = 0; i < n; i++) {
    const Corners corners = corners_in_mesh(kind->size, count, x, nodes, cell[i]);
    const Segment *s = (const Segment *)segments + row[i];
    for (int edge = 0; edge < kind->size; edge++) {
      PlaneLine line;
      const int is_flipped = shared_edge(kind, &corners, edge, &line);
      const double square = dot_of(line.way, line.way);
      double t[2];
      if (fabs(dot_of(s->middle - line.origin, line.way) - square / 2) > 0.51 * square + s->length * sqrt(square))
        continue;
      for (int k = 0, found = crossings_of_line(c, s, line, t); k < found; k++) {
        const two point = curve_jet(c, s->curve, t[k], 0).x;
        const double fraction = dot_of(point - line.origin, line.way) / square;
        /* A crossing within round-off of a vertex belongs to every edge there. */
        if (fabs(fraction - 0.5) <= 0.5 + 8 * DBL_EPSILON * length_of(point) / sqrt(square)) {
          const double along = clamped(is_flipped ? 1 - fraction : fraction, 0, 1);
          PUSH_TO(keys, SortKey, {s->curve, t[k], 4 * row[i] + edge, of_cell->count});
          PUSH_TO(of_cell, Crossing, {cell[i], edge, along, s->curve, t[k], row[i]});
        }
      }
    }
    if (i + 1 == n || cell[i + 1] != cell[i]) {
      const SortKey *order = sorted_keys(keys);
      for (whole k = 0; k < keys->count; k++)
        PUSH_TO(lists, Crossing, ROWS_OF(of_cell, Crossing)[order[k].row]);
      keys->count = of_cell->count = 0;
    }
  }
}
