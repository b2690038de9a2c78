/* Where segments cross, touch, end on each other, or come close. */

typedef struct {
  whole segment;
  double t;
} Contact;

/* A row of Necks */
typedef struct {
  two x;
  double gap, radius;
  whole segments[2];
} Neck;

/* Two segments. Points are taken on the one, and measured from the curve of the other. */
typedef struct {
  Curves c;
  const Segment *segments, *own, *other;
  double tolerance, widest;
  List *contacts, *necks;
} SegmentPair;

/* The signed distance of such a point, and its derivatives by t. is_over: whether the foot is on the other segment. */
typedef struct {
  double t, value, slope, bend, speed, foot;
  two x;
  int is_over;
} Height;

APART Height height_over(const SegmentPair *p, double t) {
  const Segment *other = p->other;
  const Jet g = curve_jet(p->c, p->own->curve, t, 2);
  const two way = g.x - other->x[0];
  double foot = mix_of(other->t, dot_of(way, other->x[1] - other->x[0]) / (other->length * other->length));
  if (!other->is_straight) {
    const double slack = 0.25 * (other->t[1] - other->t[0]) * (1 + length_of(way) / other->length);
    foot = foot_on_curve(p->c, other->curve, g.x, foot, foot - slack, foot + slack);
  }
  const CurveFrame f = curve_frame(p->c, other->curve, foot);
  const double value = dot_of(g.x - f.x, f.normal), along = dot_of(g.v, f.tangent);
  const double bend = dot_of(g.a, f.normal) + along * along * f.curvature / greater_of(1 + value * f.curvature, 0.1);
  const double beyond = greater_of(other->t[0] - foot, foot - other->t[1]) * f.speed;
  const int is_over = beyond + fabs(dot_of(g.x - f.x, f.tangent)) <= 2 * p->tolerance + 1e-6 * fabs(value);
  return (Height){t, value, dot_of(g.v, f.normal), bend, length_of(g.v), foot, g.x, is_over};
}

APART void add_if_contact(const SegmentPair *p, Height h) {
  if (h.is_over && fabs(h.value) <= p->tolerance) {
    PUSH_TO(p->contacts, Contact, {p->own - p->segments, h.t});
    PUSH_TO(p->contacts, Contact, {p->other - p->segments, h.foot});
  }
}

static two value_of_height(const void *pair, double t) {
  const Height h = height_over(pair, t);
  return (two){h.value, h.slope};
}

static two slope_of_height(const void *pair, double t) {
  const Height h = height_over(pair, t);
  return (two){h.slope, h.bend};
}

APART Height height_at_root(const SegmentPair *p, Equation f, two ends, two values) {
  const double guess = mix_of(ends, values[0] / (values[0] - values[1]));
  const double limit = 1e-11 * (ends[1] - ends[0]) + 4 * DBL_EPSILON * fabs(guess);
  return height_over(p, bracketed_root(f, p, ends, values[0], guess, limit));
}

APART void add_if_crossing(const SegmentPair *p, const Height *a, const Height *b) {
  if (a->value * b->value < 0 && lesser_of(fabs(a->value), fabs(b->value)) > p->tolerance)
    add_if_contact(p, height_at_root(p, value_of_height, (two){a->t, b->t}, (two){a->value, b->value}));
}

APART void add_inner_contacts(const SegmentPair *p) {
  Height h[3];
  int runs_together = 1;
  for (int k = 0; k < 3; k++) {
    h[k] = height_over(p, mix_of(p->own->t, 0.5 * k));
    runs_together &= fabs(h[k].value) <= p->tolerance;
  }
  if (runs_together)
    return;
  /* Two curves that touch are within the tolerance for some way, and only the apex is their contact. */
  for (int k = 0; k < 3; k++)
    if (!(fabs(2 * h[k].value * h[k].bend - h[k].slope * h[k].slope) < p->tolerance * fabs(h[k].bend)))
      add_if_contact(p, h[k]);
  /* Each half of a segment has at most one point at which it is parallel to the other. */
  for (const Height *a = h, *b = h + 1; b < h + 3; a++, b++) {
    const two slopes = {a->slope, b->slope}, sizes = {fabs(a->slope), fabs(b->slope)};
    /* The margin finds such a point where two halves meet, whatever round-off does to the slope there. */
    const int is_at_end = lesser_of(sizes[0], sizes[1]) < 1e-7 * greater_of(sizes[0], sizes[1]);
    if (!(slopes[0] * slopes[1] < 0 || is_at_end) || (p->own->is_straight && p->other->is_straight)) {
      add_if_crossing(p, a, b);
      continue;
    }
    const Height top =
        is_at_end ? *(sizes[0] < sizes[1] ? a : b) : height_at_root(p, slope_of_height, (two){a->t, b->t}, slopes);
    const double gap = fabs(top.value) <= p->tolerance ? 0 : top.value;
    if (top.is_over && gap * top.bend >= 0 && fabs(gap) <= p->widest && top.bend != 0) {
      const double radius = 2 * top.speed * top.speed / fabs(top.bend);
      PUSH_TO(p->necks, Neck, {top.x, fabs(gap), radius, {p->own - p->segments, p->other - p->segments}});
    }
    add_if_contact(p, top);
    add_if_crossing(p, a, &top);
    add_if_crossing(p, &top, b);
  }
}

/* The ends of curves that lie on others. Where two run together, these are their only contacts. */
APART void add_end_contacts(const SegmentPair *p, whole count) {
  const whole row = p->own - p->segments;
  for (int end = 0; end < 2 && p->c.rows[5 * p->own->curve + 2] == 0; end++)
    if (row == end * (count - 1) || p->own[2 * end - 1].curve != p->own->curve)
      add_if_contact(p, height_over(p, p->own->t[end]));
}

/* Whether some tangent of the one may be parallel to some tangent of the other */
static int may_be_parallel(const Segment *a, const Segment *b) {
  int sum = 0;
  for (int k = 0; k < 4; k++) {
    const two u = a->velocity[k / 2], v = b->velocity[k % 2];
    const double sine = cross_of(u, v);
    sum += sine * sine > 1e-4 * dot_of(u, u) * dot_of(v, v) ? sign_of(sine) : 0;
  }
  return abs(sum) < 4 || dot_of(a->velocity[0], a->velocity[1]) <= 0 || dot_of(b->velocity[0], b->velocity[1]) <= 0;
}

/* Whether the own one, which is the shorter, may meet the other or have a neck with it */
static int are_close(const SegmentPair *p) {
  const Segment *s = p->own, *l = p->other;
  const two found = chord_distance(l, s->middle), chord = l->x[1] - l->x[0];
  const double margin = 4 * p->tolerance, is_curved = !(s->is_straight && l->is_straight);
  const double reach = 0.55 * s->length + margin + is_curved * SAGITTA * l->length;
  const double beyond = fabs(dot_of(s->middle - l->x[0] - found[1] * chord, chord)) / l->length;
  return found[0] <= reach + is_curved * p->widest && beyond <= 0.6 * s->length + 0.25 * found[0] + margin &&
         (found[0] <= reach || may_be_parallel(s, l));
}

/* The contacts, and the necks up to the gap `widest`, of all pairs of `count` segments whose longer one is among n
   chosen rows. ways: (count,), the length of all segments up to the middle of each; laps: of each curve if closed */
void find_contacts(const double *curves, const double *panels, whole count, const whole *segments, const double *ways,
                   const double *laps, whole n, const whole *chosen, double tolerance, double widest, whole *handles) {
  COLLECT_IN(handles)
  const Segment *all = (const Segment *)segments;
  /* Two straight ones have no neck, so they have a tree to themselves that is searched less widely. */
  List *trees[2] = {lists + 2, lists + 4}, *near = lists + 6;
  two low = {INFINITY, INFINITY}, high = -low;
  for (whole i = 0; i < n; i++) {
    const double radius = 1.05 * all[chosen[i]].length + 4 * tolerance + widest;
    low = lower_corner(low, all[chosen[i]].middle - radius), high = upper_corner(high, all[chosen[i]].middle + radius);
  }
  for (const Segment *s = all; s < all + count; s++)
    if (s->middle[0] >= low[0] && s->middle[1] >= low[1] && s->middle[0] <= high[0] && s->middle[1] <= high[1])
      PUSH_TO(trees[s->is_straight], Disc, {s->middle, 0, s - all});
  for (int k = 0; k < 2; k++)
    plant_in_lists(trees[k]);
  for (whole i = 0; i < n; i++) {
    const Segment *l = all + chosen[i];
    near->count = 0;
    for (int k = 0; k < 2; k++)
      add_discs_meeting(trees[k], l->middle, 1.05 * l->length + 4 * tolerance + !(k && l->is_straight) * widest, i,
                        near);
    for (whole k = 0; k < near->count; k++) {
      const Segment *s = all + ROWS_OF(near, whole)[2 * k + 1];
      if (!(s->length < l->length || (s->length == l->length && s < l)))
        continue;
      /* One curve meets itself only after it has turned back. */
      const double along = fabs(ways[s - all] - ways[l - all]);
      if (s->curve == l->curve &&
          !(lesser_of(along, laps[s->curve] - along) > 2 * length_of(s->middle - l->middle) + 4 * tolerance))
        continue;
      SegmentPair pair = {{curves, panels}, all, s, l, tolerance, widest, lists, lists + 1};
      if (!are_close(&pair))
        continue;
      add_inner_contacts(&pair);
      add_end_contacts(&pair, count);
      pair.own = l, pair.other = s;
      add_end_contacts(&pair, count);
    }
  }
}
