/* Which discs, segments and points are near each other, from a tree of boxes. */

typedef struct {
  two x;
  double radius;
  whole number;
} Disc;

/* A box around some discs. Its two halves, if it has any, follow it; `after` is the first that is not within it. */
typedef struct {
  two low, high;
  int32_t first, end, after, unused;
} Branch;

/* It reorders the discs from first to end, and takes fewer than twice as many branches. Returns `after`. */
APART whole plant_tree(Disc *discs, whole first, whole end, Branch *branches, whole at, int depth) {
  const int is_twig = end - first <= 8;
  two low = {INFINITY, INFINITY}, high = -low;
  for (const Disc *d = discs + first; d < discs + end; d++)
    low = lower_corner(low, d->x - is_twig * d->radius), high = upper_corner(high, d->x + is_twig * d->radius);
  whole after = at + 1;
  if (!is_twig) {
    const int axis = high[1] - low[1] > high[0] - low[0];
    const double middle = (low[axis] + high[axis]) / 2;
    whole parting = first;
    for (whole i = first; i < end; i++) {
      const Disc disc = discs[i];
      discs[i] = discs[parting], discs[parting] = disc;
      parting += disc.x[axis] < middle;
    }
    if (parting == first || parting == end || depth > 100)
      parting = (first + end) / 2;
    const whole second = plant_tree(discs, first, parting, branches, at + 1, depth + 1);
    after = plant_tree(discs, parting, end, branches, second, depth + 1);
    low = lower_corner(branches[at + 1].low, branches[second].low);
    high = upper_corner(branches[at + 1].high, branches[second].high);
  }
  branches[at] = (Branch){low, high, first, end, after};
  return after;
}

/* Two lists: the discs, which the caller has filled, and the branches */
static void plant_in_lists(List *tree) {
  plant_tree(ROWS_OF(tree, Disc), 0, tree->count, ROOM_IN(tree + 1, Branch, 2 * tree->count + 1), 0, 0);
}

/* The first branch without halves, from this one on, that a box meets; or -1 */
static inline whole next_twig(const List *tree, whole at, two low, two high) {
  for (const Branch *branches = ROWS_OF(tree + 1, Branch); at < branches->after;) {
    const Branch *b = branches + at;
    if ((low[0] > b->high[0]) | (low[1] > b->high[1]) | (high[0] < b->low[0]) | (high[1] < b->low[1]))
      at = b->after;
    else if (b->after == ++at)
      return at - 1;
  }
  return -1;
}

/* Appends (own, number) for each disc of the tree that this one meets. */
APART void add_discs_meeting(const List *tree, two x, double radius, whole own, List *pairs) {
  for (whole at = 0; (at = next_twig(tree, at, x - radius, x + radius)) >= 0; at++) {
    const Branch *twig = ROWS_OF(tree + 1, Branch) + at;
    whole *pair = new_rows(pairs, twig->end - twig->first, 2 * sizeof(whole));
    for (const Disc *d = ROWS_OF(tree, Disc) + twig->first; d < ROWS_OF(tree, Disc) + twig->end; d++) {
      pair[0] = own, pair[1] = d->number;
      pair += 2 * (dot_of(d->x - x, d->x - x) <= (radius + d->radius) * (radius + d->radius));
    }
    pairs->count = (pair - ROWS_OF(pairs, whole)) / 2;
  }
}

/* The pairs of one of m discs and one of n others that meet, sorted by the former. centres: (2, m); x: (2, n) */
void overlapping_discs(whole m, const double *centres, const double *radii, whole n, const double *x,
                       const double *reach, whole *handles) {
  COLLECT_IN(handles)
  enum { BLOCK = 16 };
  List *tree = lists + 1;
  two *boxes = ROOM_IN(lists + 3, two, 2 * (m / BLOCK + 1)), low = {INFINITY, INFINITY}, high = -low;
  for (whole first = 0; first < m; first += BLOCK) {
    two least = {INFINITY, INFINITY}, most = -least;
    for (whole i = first; i < m && i < first + BLOCK; i++) {
      const two centre = column_at(centres, m, i);
      least = lower_corner(least, centre - radii[i]), most = upper_corner(most, centre + radii[i]);
    }
    boxes[first / BLOCK * 2] = least, boxes[first / BLOCK * 2 + 1] = most;
    low = lower_corner(low, least), high = upper_corner(high, most);
  }
  /* What lies far from a rank's cells stays out of the tree. */
  for (whole i = 0; i < n; i++) {
    const two at = column_at(x, n, i), least = at - reach[i], most = at + reach[i];
    if (least[0] <= high[0] && least[1] <= high[1] && most[0] >= low[0] && most[1] >= low[1])
      PUSH_TO(tree, Disc, {at, reach[i], i});
  }
  plant_in_lists(tree);
  /* Neighbours in a mesh have close numbers, so most blocks meet nothing. */
  for (whole first = 0; first < m; first += BLOCK, boxes += 2)
    if (next_twig(tree, 0, boxes[0], boxes[1]) >= 0)
      for (whole i = first; i < m && i < first + BLOCK; i++)
        add_discs_meeting(tree, column_at(centres, m, i), radii[i], i, lists);
}

typedef struct {
  const Segment *segments;
  const Disc *discs;
  const Branch *branches;
  two x;
  double bound; /* on the distance to the nearest segment */
  List *close;  /* of keys: a lower bound on a segment's distance, the fraction at its foot, and its row */
} NearestSearch;

static inline double gap_squared(const Branch *b, two x) {
  const two gap = upper_corner(upper_corner(b->low - x, x - b->high), (two){0});
  return dot_of(gap, gap);
}

APART void search_nearest(NearestSearch *s, whole at) {
  const Branch *b = s->branches + at;
  if (b->after > at + 1) {
    const whole halves[2] = {at + 1, b[1].after};
    const two gaps = {gap_squared(b + 1, s->x), gap_squared(s->branches + halves[1], s->x)};
    for (int k = 0, half = gaps[1] < gaps[0]; k < 2; k++, half ^= 1)
      if (gaps[half] <= 1.003 * s->bound * s->bound)
        search_nearest(s, halves[half]);
    return;
  }
  for (const Disc *d = s->discs + b->first; d < s->discs + b->end; d++) {
    const double reach = d->radius + 1.001 * s->bound;
    if (dot_of(d->x - s->x, d->x - s->x) > reach * reach)
      continue;
    const Segment *segment = s->segments + d->number;
    const two found = chord_distance(segment, s->x);
    const double slack = segment->is_straight ? 0 : SAGITTA * segment->length;
    s->bound = lesser_of(s->bound, found[0] + slack);
    if (found[0] - slack <= 1.001 * s->bound)
      PUSH_TO(s->close, SortKey, {found[0] - slack, found[1], 0, d->number});
  }
}

/* For each point x, (2, n), the nearest segment of its group, or -1 if none is about this close; and in out, (3, n),
   the signed distance and the normal. The groups have the rows `members` from their `starts` on. Their trees are
   planted at their first use, in `discs` and `branches`, which have room for all. */
void nearest_segments(const double *curves, const double *panels, const whole *segments, const whole *members,
                      const whole *starts, whole *is_planted, whole *discs, whole *branches, whole n, const double *x,
                      const whole *group, double within, whole *rows, double *out, whole *handles) {
  COLLECT_IN(handles)
  const Curves c = {curves, panels};
  for (whole i = 0; i < n; i++) {
    const whole first = starts[group[i]], end = starts[group[i] + 1];
    NearestSearch s = {(const Segment *)segments, (Disc *)discs, (Branch *)branches, column_at(x, n, i), within, lists};
    if (first < end && !is_planted[group[i]]) {
      for (whole k = first; k < end; k++)
        ((Disc *)discs)[k] = (Disc){s.segments[members[k]].middle, 0.6 * s.segments[members[k]].length, members[k]};
      plant_tree((Disc *)discs, first, end, (Branch *)branches, 2 * first, 0);
      is_planted[group[i]] = 1;
    }
    lists->count = 0, rows[i] = -1, out[i] = INFINITY, out[n + i] = out[2 * n + i] = 0;
    if (first < end)
      search_nearest(&s, 2 * first);
    double best = INFINITY;
    for (const SortKey *key = ROWS_OF(lists, SortKey); key < ROWS_OF(lists, SortKey) + lists->count; key++) {
      if (key->a > 1.001 * s.bound)
        continue;
      const Segment *segment = s.segments + key->row;
      double t = mix_of(segment->t, key->b);
      if (!segment->is_straight)
        t = foot_on_curve(c, segment->curve, s.x, t, segment->t[0], segment->t[1]);
      const CurveFrame f = curve_frame(c, segment->curve, t);
      const double distance = length_of(s.x - f.x), height = dot_of(s.x - f.x, f.normal);
      /* Of the segments that meet at a corner, the one that faces the point most squarely has it on the right side. */
      const double score = distance - 1e-4 * fabs(height);
      if (score < best || (score == best && key->row < rows[i])) {
        best = score, rows[i] = key->row, out[i] = copysign(distance, height);
        set_column(out + n, n, i, f.normal);
      }
    }
  }
}
