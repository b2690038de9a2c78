/* Vectors, cells, segments and arcs in the plane. Each struct that Python sees has a NumPy dtype of the same layout. */

static inline double dot_of(two a, two b) { return a[0] * b[0] + a[1] * b[1]; }
static inline double cross_of(two a, two b) { return a[0] * b[1] - a[1] * b[0]; }
static inline double length_of(two a) { return sqrt(dot_of(a, a)); }
static inline two right_of(two a) { return (two){a[1], -a[0]}; }
static inline double sign_of(double a) { return (a > 0) - (a < 0); }
static inline double lesser_of(double a, double b) { return b < a ? b : a; }
static inline double greater_of(double a, double b) { return b > a ? b : a; }
static inline two lower_corner(two a, two b) { return (two){lesser_of(a[0], b[0]), lesser_of(a[1], b[1])}; }
static inline two upper_corner(two a, two b) { return (two){greater_of(a[0], b[0]), greater_of(a[1], b[1])}; }

/* Exactly the two ends at 0 and at 1 */
static inline double mix_of(two ends, double fraction) { return (1 - fraction) * ends[0] + fraction * ends[1]; }

/* Of an array of shape (2, n) */
static inline two column_at(const double *array, whole n, whole i) { return (two){array[i], array[n + i]}; }
static inline void set_column(double *array, whole n, whole i, two v) { array[i] = v[0], array[n + i] = v[1]; }

/* A CellType. mid_lines: line, end */
typedef struct {
  whole size, lines, edge_corners[4][2], quarter[8];
  double anticlockwise[4], quarter_widths[4];
  two corners[4], mid_lines[3][2];
} CellKind;

/* A triangle has its last corner twice. */
typedef struct {
  two at[4];
} Corners;

/* x: (2, count), the nodes of a mesh; nodes: (cells, size) */
static inline Corners corners_in_mesh(whole size, whole count, const double *x, const int32_t *nodes, whole cell) {
  Corners c;
  for (int k = 0; k < 4; k++)
    c.at[k] = column_at(x, count, nodes[size * cell + (k < size ? k : 2)]);
  return c;
}

/* corners: (2, size, cells) */
static inline Corners corners_in_table(whole size, whole cells, const double *corners, whole cell) {
  Corners c;
  for (int k = 0; k < 4; k++)
    c.at[k] = column_at(corners, size * cells, (k < size ? k : 2) * cells + cell);
  return c;
}

static inline double signed_area_of(const Corners *c) { return cross_of(c->at[3] - c->at[0], c->at[2] - c->at[1]) / 2; }

static inline two centre_of(const CellKind *kind, const Corners *c) {
  return (c->at[0] + c->at[1] + c->at[2] + c->at[3] * (double)(kind->size == 4)) / (double)kind->size;
}

APART double diameter_of(const Corners *c) {
  double most = 0;
  for (int i = 1; i < 4; i++)
    for (int j = 0; j < i; j++)
      most = greater_of(most, dot_of(c->at[i] - c->at[j], c->at[i] - c->at[j]));
  return sqrt(most);
}

/* The position of a reference point */
static inline two position_in(const CellKind *kind, const Corners *c, two reference) {
  const two x = c->at[1] - c->at[0], y = c->at[2] - c->at[0], twist = (c->at[3] - c->at[2]) - x;
  return c->at[0] + x * reference[0] + y * reference[1] + twist * ((kind->size == 4) * reference[0] * reference[1]);
}

static inline two edge_end(const CellKind *kind, const Corners *c, int edge, int end) {
  return c->at[kind->edge_corners[edge][end]];
}

static inline two outward_normal(const CellKind *kind, const Corners *c, int edge) {
  const two way = edge_end(kind, c, edge, 1) - edge_end(kind, c, edge, 0);
  return right_of(way) * (kind->anticlockwise[edge] * sign_of(signed_area_of(c)) / length_of(way));
}

typedef struct {
  two origin, way;
} PlaneLine;

/* Alike to the last bit in both its cells. Returns whether it is reversed for that. */
static inline int shared_edge(const CellKind *kind, const Corners *c, int edge, PlaneLine *line) {
  const two first = edge_end(kind, c, edge, 0), second = edge_end(kind, c, edge, 1);
  const int is_flipped = first[0] > second[0] || (first[0] == second[0] && first[1] > second[1]);
  *line = is_flipped ? (PlaneLine){second, first - second} : (PlaneLine){first, second - first};
  return is_flipped;
}

/* The two tables of a CurveSet */
typedef struct {
  const double *rows, *panels;
} Curves;

/* The point, the velocity and the acceleration */
typedef struct {
  two x, v, a;
} Jet;

/* The acceleration is only there for order 2. */
APART Jet curve_jet(Curves c, whole curve, double t, int order) {
  double g[3][2] = {{0}};
  if (order < 2)
    taylor(c.rows, c.panels, curve, t, 1, g);
  else
    taylor(c.rows, c.panels, curve, t, 2, g);
  return (Jet){{g[0][0], g[0][1]}, {g[1][0], g[1][1]}, {2 * g[2][0], 2 * g[2][1]}};
}

typedef struct {
  two x, tangent, normal;
  double speed, curvature;
} CurveFrame;

APART CurveFrame curve_frame(Curves c, whole curve, double t) {
  double f[8];
  frame_at(c.rows, c.panels, curve, t, f);
  return (CurveFrame){{f[0], f[1]}, {f[2], f[3]}, {f[4], f[5]}, f[6], f[7]};
}

APART double foot_on_curve(Curves c, whole curve, two x, double guess, double low, double high) {
  Foot foot = {curve, x[0], x[1], guess, low, high};
  find_feet(c.rows, c.panels, 1, &foot);
  return foot.t;
}

/* The value and the slope of an equation */
typedef two (*Equation)(const void *data, double t);

/* Newton's method between two ends, with bisection where a step leaves the bracket. A step within `limit` ends it. */
APART double bracketed_root(Equation f, const void *data, two ends, double first_value, double t, double limit) {
  double negative = ends[!(first_value < 0)], positive = ends[first_value < 0];
  for (int step = 0; step < 100; step++) {
    const two found = f(data, t);
    const double now = t, next = found[0] == 0 ? t : t - found[0] / found[1];
    *(found[0] < 0 ? &negative : &positive) = t;
    t = (next - negative) * (next - positive) < 0 || fabs(next - t) <= limit ? next : (negative + positive) / 2;
    if (!(fabs(t - now) > limit))
      break;
  }
  return t;
}

/* A row of Segments */
typedef struct {
  whole curve, is_straight;
  two t, x[2], velocity[2], middle;
  double length;
} Segment;

/* A segment is no farther from its chord than this times its length: a quarter of the most that it turns. */
static const double MAX_TURN = 0.2, SAGITTA = 0.05;

/* From a point to the chord, and how far along that its foot is */
static inline two chord_distance(const Segment *s, two x) {
  const two chord = s->x[1] - s->x[0], way = x - s->x[0];
  const double fraction = clamped(dot_of(way, chord) / greater_of(dot_of(chord, chord), 1e-300), 0, 1);
  return (two){length_of(way - chord * fraction), fraction};
}

/* A row of Arcs. One with a negative curve is straight. */
typedef struct {
  whole curve;
  two t, x[2];
} Arc;

static inline Arc straight_arc(two start, two end) { return (Arc){-1, {0, 1}, {start, end}}; }
static inline Arc arc_of(const Segment *s) { return (Arc){s->is_straight ? -1 : s->curve, s->t, {s->x[0], s->x[1]}}; }
static inline Arc reversed_arc(Arc a) { return (Arc){a.curve, {a.t[1], a.t[0]}, {a.x[1], a.x[0]}}; }
static inline two chord_of(const Arc *a) { return a->x[1] - a->x[0]; }

/* With derivatives by s, which runs from 0 to 1 */
APART Jet arc_jet(Curves c, const Arc *arc, double s, int order) {
  if (arc->curve < 0)
    return (Jet){(1 - s) * arc->x[0] + s * arc->x[1], chord_of(arc)};
  const Jet g = curve_jet(c, arc->curve, mix_of(arc->t, s), order);
  const double width = arc->t[1] - arc->t[0];
  return (Jet){g.x, width * g.v, width * width * g.a};
}

APART Arc part_of_arc(Curves c, const Arc *arc, double start, double end) {
  const two first = start == 0 ? arc->x[0] : arc_jet(c, arc, start, 0).x;
  const two last = end == 1 ? arc->x[1] : arc_jet(c, arc, end, 0).x;
  return (Arc){arc->curve, {mix_of(arc->t, start), mix_of(arc->t, end)}, {first, last}};
}

/* The height of an arc over a line, or for order 1 its slope */
typedef struct {
  Curves c;
  const Arc *arc;
  PlaneLine line;
  int order;
} ArcHeight;

static two height_of_arc(const void *data, double s) {
  const ArcHeight *h = data;
  const Jet g = arc_jet(h->c, h->arc, s, h->order + 1);
  const double slope = cross_of(h->line.way, g.v);
  return h->order ? (two){slope, cross_of(h->line.way, g.a)}
                  : (two){cross_of(h->line.way, g.x - h->line.origin), slope};
}

/* The s at which that is zero, between two ends where it has these values */
APART double arc_meets(Curves c, const Arc *arc, PlaneLine line, two ends, two values, int order) {
  const double share = values[0] / (values[0] - values[1]), s = mix_of(ends, share > 0 ? lesser_of(share, 1) : 0);
  if (arc->curve < 0 || !(values[0] * values[1] < 0))
    return s;
  const double limit = 1e-10 + 4 * DBL_EPSILON * fabs(arc->t[0] / (arc->t[1] - arc->t[0]));
  return bracketed_root(height_of_arc, &(ArcHeight){c, arc, line, order}, ends, values[0], s, limit);
}

/* The t at which each of some segments is parallel to its direction, given their cross products at its two ends.
   directions, slopes: (2, n) */
void parallel_parameters(const double *curves, const double *panels, whole n, const whole *segments,
                         const double *directions, const double *slopes, double *t) {
  for (whole i = 0; i < n; i++) {
    const Arc arc = arc_of((const Segment *)segments + i);
    const PlaneLine line = {{0}, column_at(directions, n, i)};
    t[i] = mix_of(arc.t, arc_meets((Curves){curves, panels}, &arc, line, (two){0, 1}, column_at(slopes, n, i), 1));
  }
}

/* A row of Leaves, and an arc with the leaf that it lies in and one of the segments that it is made of */
typedef struct {
  whole cell;
  two origin;
  double width, diameter;
  Corners corners;
  two direction;
} Leaf;

typedef struct {
  whole leaf, segment;
  Arc arc;
} LeafArc;

/* A part of an edge of a leaf. The parameter of the edge runs from 0 to 1. */
typedef struct {
  whole piece, edge;
  Arc arc;
} Rim;

/* An arc within a leaf, with the left and the right piece and a segment of each one's outline */
typedef struct {
  whole pieces[2], segments[2];
  Arc arc;
} Border;

/* A part of a piece between two arcs that run the same way. Straight lines in the direction `up` join them. The one
   that turns more leads: over the other's parameter it could have a vertical tangent nearby. */
typedef struct {
  whole piece;
  Arc lead, other;
  two up;
} Trapezoid;
