/* Points in pieces: the patches that Gauss rules suit, and the coordinates of each piece. */

/* The s at which an arc has come this far across its slab */
static double s_at_fraction(Curves c, const Arc *arc, two up, double fraction) {
  const PlaneLine line = {(1 - fraction) * arc->x[0] + fraction * arc->x[1], up};
  return arc_meets(c, arc, line, (two){0, 1}, (two){fraction, fraction - 1} * cross_of(chord_of(arc), up), 0);
}

/* The two ends of a straight line across a trapezoid, each with its derivative by the s of the leading arc */
typedef struct {
  Jet near, far;
} Ruling;

APART Ruling ruling_at(Curves c, const Trapezoid *t, double s) {
  Ruling r = {arc_jet(c, &t->lead, s, 1)};
  double rate = 1;
  if (t->lead.curve >= 0) {
    const double width = cross_of(chord_of(&t->lead), t->up);
    s = clamped(cross_of(r.near.x - t->lead.x[0], t->up) / width, 0, 1), rate = cross_of(r.near.v, t->up) / width;
  }
  r.far = arc_jet(c, &t->other, t->other.curve < 0 ? s : s_at_fraction(c, &t->other, t->up, s), 1);
  if (t->other.curve >= 0)
    rate *= cross_of(chord_of(&t->other), t->up) / cross_of(r.far.v, t->up);
  r.far.v *= rate;
  return r;
}

/* A part of a trapezoid, or of a border */
typedef struct {
  whole row;
  double start, end;
} Patch;

/* The search for intervals of s on which a rule of n points integrates a density to within the tolerance */
typedef struct Halving {
  Curves c;
  whole n;
  const double *nodes, *weights;
  List *found;
  double (*density)(Curves, const void *, double);
  const void *data;
  whole row;
  double tolerance;
} Halving;

APART double integral_over(const Halving *h, double start, double width) {
  double sum = 0;
  for (whole i = 0; i < h->n; i++)
    sum += h->density(h->c, h->data, start + width * h->nodes[i]) * h->weights[i];
  return sum * width;
}

APART void halve_until_exact(const Halving *h, double start, double width, double integral) {
  if (width > 1e-3) {
    const two halves = {integral_over(h, start, width / 2), integral_over(h, start + width / 2, width / 2)};
    if (fabs(halves[0] + halves[1] - integral) > h->tolerance) {
      halve_until_exact(h, start, width / 2, halves[0]);
      halve_until_exact(h, start + width / 2, width / 2, halves[1]);
      return;
    }
  }
  PUSH_TO(h->found, Patch, {h->row, start, start + width});
}

static double density_of_trapezoid(Curves c, const void *data, double s) {
  const Trapezoid *t = data;
  const Ruling r = ruling_at(c, t, s);
  /* The second term makes patches short enough for polynomials also where they are thin. */
  return fabs(cross_of(r.near.v + r.far.v, r.far.x - r.near.x)) / 2 + cross_of(r.near.x - t->lead.x[0], r.near.v);
}

static double density_of_arc(Curves c, const void *data, double s) {
  const Arc *arc = data;
  const Jet g = arc_jet(c, arc, s, 1);
  /* By itself, the speed of a curve that is parametrised by arc length would show nothing. */
  return length_of(g.v) + cross_of(g.x - arc->x[0], g.v) / length_of(chord_of(arc));
}

/* The patches of the trapezoids, and the parts of the borders, on which a rule of n points gives the area or the
   length to round-off. sizes: of the pieces' leaves */
void make_patches(const double *curves, const double *panels, whole n, const double *nodes, const double *weights,
                  double tolerance, const double *sizes, whole trapezoids, const whole *trapezoid_rows, whole borders,
                  const whole *border_rows, whole *handles) {
  COLLECT_IN(handles)
  Halving h = {{curves, panels}, n, nodes, weights, lists, density_of_trapezoid};
  for (h.row = 0; h.row < trapezoids; h.row++) {
    const Trapezoid *t = h.data = (const Trapezoid *)trapezoid_rows + h.row;
    h.tolerance = sizes[t->piece] * (1e-13 * sizes[t->piece] + tolerance / 100);
    if (t->lead.curve < 0)
      PUSH_TO(lists, Patch, {h.row, 0, 1});
    else
      halve_until_exact(&h, 0, 1, integral_over(&h, 0, 1));
  }
  h.found = lists + 2, h.density = density_of_arc;
  for (const Border *b = (const Border *)border_rows; b < (const Border *)border_rows + borders; b++) {
    h.data = &b->arc, h.tolerance = 1e-12 * length_of(chord_of(&b->arc)) + tolerance / 100, h.found->count = 0;
    if (b->arc.curve < 0)
      PUSH_TO(lists + 1, Border, *b);
    else
      halve_until_exact(&h, 0, 1, integral_over(&h, 0, 1));
    for (const Patch *p = ROWS_OF(h.found, Patch); p < ROWS_OF(h.found, Patch) + h.found->count; p++) {
      PUSH_TO(lists + 1, Border, *b);
      ROWS_OF(lists + 1, Border)[lists[1].count - 1].arc = part_of_arc(h.c, &b->arc, p->start, p->end);
    }
  }
}

/* The images of a grid of m by n fractions, along and across, in each of some patches.
   out: (4, rows, m * n), the position, the area element, and how far a point may move and stay between the arcs */
void fill_patches(const double *curves, const double *panels, const whole *trapezoids, whole rows, const whole *patches,
                  whole m, const double *along, whole n, const double *across, double *out) {
  const whole all = rows * m * n;
  for (const Patch *p = (const Patch *)patches; p < (const Patch *)patches + rows; p++)
    for (whole i = 0; i < m; i++) {
      const double width = p->end - p->start;
      const Ruling r =
          ruling_at((Curves){curves, panels}, (const Trapezoid *)trapezoids + p->row, p->start + width * along[i]);
      const two way = r.far.x - r.near.x;
      for (const double *at = across; at < across + n; at++, out++) {
        const two velocity = r.near.v + (r.far.v - r.near.v) * *at;
        const double area = fabs(cross_of(velocity, way));
        set_column(out, all, 0, r.near.x + way * *at);
        out[2 * all] = area * width;
        out[3 * all] = area / greater_of(length_of(velocity), 1e-300) * lesser_of(*at, 1 - *at);
      }
    }
}

/* The coordinates of a piece: along and across its principal axis or, with a curve, along and across that */
typedef struct {
  two centre, axis;
  whole curve;
  double t, reach;
  two box[2];
} PieceFrame;

/* The coordinates of a point, and their gradients. middle: the frame of the piece's curve at its t */
static inline two coordinates_in(Curves c, const PieceFrame *f, const CurveFrame *middle, two x, two *gradients) {
  if (f->curve < 0) {
    gradients[0] = f->axis, gradients[1] = right_of(f->axis);
    return (two){dot_of(x - f->centre, gradients[0]), dot_of(x - f->centre, gradients[1])};
  }
  const double guess = f->t + clamped(dot_of(x - middle->x, middle->tangent) / middle->speed, -f->reach, f->reach);
  const double xi = foot_on_curve(c, f->curve, x, guess, f->t - f->reach, f->t + f->reach);
  const CurveFrame foot = curve_frame(c, f->curve, xi);
  const double eta = dot_of(x - foot.x, foot.normal);
  gradients[0] = foot.tangent / (foot.speed * (1 + eta * foot.curvature)), gradients[1] = foot.normal;
  return (two){xi - f->t, eta};
}

static CurveFrame middle_of_frame(Curves c, const PieceFrame *f) {
  return f->curve < 0 ? (CurveFrame){{0}} : curve_frame(c, f->curve, f->t);
}

/* The boxes in the frames of the pieces of some patches, which are sorted by piece */
void bound_pieces(const double *curves, const double *panels, const whole *trapezoids, whole rows, const whole *patches,
                  whole *frames) {
  const Curves c = {curves, panels};
  PieceFrame *last = NULL;
  for (const Patch *p = (const Patch *)patches; p < (const Patch *)patches + rows; p++) {
    const Trapezoid *t = (const Trapezoid *)trapezoids + p->row;
    PieceFrame *f = (PieceFrame *)frames + t->piece;
    if (f != last)
      f->box[0] = (two){INFINITY, INFINITY}, f->box[1] = -f->box[0], last = f;
    const CurveFrame middle = middle_of_frame(c, f);
    for (int k = 0; k < 3; k += t->lead.curve < 0 && f->curve < 0 ? 2 : 1) {
      const Ruling r = ruling_at(c, t, p->start + (p->end - p->start) * k / 2);
      for (int end = 0; end < 2; end++) {
        two gradients[2], local = coordinates_in(c, f, &middle, end ? r.far.x : r.near.x, gradients);
        f->box[0] = lower_corner(f->box[0], local), f->box[1] = upper_corner(f->box[1], local);
      }
    }
  }
}

/* The area and the straight frame of each piece, from all patches */
void frame_pieces(const double *curves, const double *panels, const whole *trapezoids, whole rows, const whole *patches,
                  double *areas, whole *frames) {
  const Trapezoid *all = (const Trapezoid *)trapezoids;
  const double nodes[2] = {0.5 - 0.5 / sqrt(3), 0.5 + 0.5 / sqrt(3)};
  for (const Patch *p = (const Patch *)patches, *end = p + rows; p < end;) {
    const whole piece = all[p->row].piece;
    const two origin = all[p->row].lead.x[0];
    double area = 0, mixed = 0;
    two mean = {0}, squares = {0};
    for (; p < end && all[p->row].piece == piece; p++) {
      double points[4][4];
      fill_patches(curves, panels, trapezoids, 1, (const whole *)p, 2, nodes, 2, nodes, *points);
      for (int k = 0; k < 4; k++) {
        const two x = column_at(*points, 4, k) - origin;
        const double weight = points[2][k] / 4;
        area += weight, mean += weight * x, squares += weight * x * x, mixed += weight * x[0] * x[1];
      }
    }
    mean /= area, squares = squares / area - mean * mean, mixed = mixed / area - mean[0] * mean[1];
    /* A square has no principal axis, and round-off shall not give it one. */
    const int is_round = fabs(squares[0] - squares[1]) + fabs(mixed) < 1e-6 * (squares[0] + squares[1]);
    const double angle = is_round ? 0 : atan2(2 * mixed, squares[0] - squares[1]) / 2;
    areas[piece] = area;
    ((PieceFrame *)frames)[piece] = (PieceFrame){origin + mean, {cos(angle), sin(angle)}, -1, 0, 1};
  }
  bound_pieces(curves, panels, trapezoids, rows, patches, frames);
}

/* The coordinates of x, (2, rows, n), which run from 0 to 1 over the box of each row's piece.
   local: (2, rows, n); gradients: (2, 2, rows, m), where m is n, or 1 if all these pieces are straight */
void piece_coordinates(const double *curves, const double *panels, const whole *frames, whole rows, const whole *piece,
                       whole n, const double *x, whole m, double *local, double *gradients) {
  const Curves c = {curves, panels};
  for (whole r = 0; r < rows; r++) {
    const PieceFrame f = ((const PieceFrame *)frames)[piece[r]];
    const CurveFrame middle = middle_of_frame(c, &f);
    const two scale = 1 / (f.box[1] - f.box[0]);
    for (whole i = 0; i < n; i++) {
      two found[2], at = coordinates_in(c, &f, &middle, column_at(x, rows * n, r * n + i), found);
      set_column(local, rows * n, r * n + i, (at - f.box[0]) * scale);
      for (int k = 0; k < 2 && i < m; k++)
        set_column(gradients + 2 * k * rows * m, rows * m, r * m + i, found[k] * scale[k]);
    }
  }
}

/* About how far each point of x, (2, n), lies outside its trapezoid */
void trapezoid_misses(const double *curves, const double *panels, const whole *trapezoids, whole n, const whole *row,
                      const double *x, double *out) {
  const Curves c = {curves, panels};
  for (whole i = 0; i < n; i++) {
    const Trapezoid *t = (const Trapezoid *)trapezoids + row[i];
    const two point = column_at(x, n, i);
    const double width = cross_of(chord_of(&t->lead), t->up), fraction = cross_of(point - t->lead.x[0], t->up) / width;
    const double within = clamped(fraction, 0, 1);
    double heights[2];
    for (int k = 0; k < 2; k++) {
      const Arc *arc = k ? &t->other : &t->lead;
      heights[k] = dot_of(arc_jet(c, arc, s_at_fraction(c, arc, t->up, within), 0).x - point, t->up);
    }
    const double beyond = greater_of(lesser_of(heights[0], heights[1]), -greater_of(heights[0], heights[1]));
    out[i] = fabs((fraction - within) * width) + greater_of(beyond, 0);
  }
}
