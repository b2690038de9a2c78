/* The subdivision of cells into leaves, each with the arcs that lie in it. */

/* Whether a cell or a leaf is too large for how near it is to a feature, at x and of this size */
static int is_too_large(two centre, double diameter, two x, double size) {
  const double distance = length_of(centre - x);
  if (!(diameter > size && distance < 1.5 * diameter))
    return 0;
  /* The large leaves have the largest errors, and so keep the most distance. */
  return distance < diameter * (0.6 + 0.06 * log2(diameter / size));
}

/* Likewise for n pairs. centres, x: (2, n) */
void are_too_large(whole n, const double *centres, const double *diameters, const double *x, const double *sizes,
                   whole *out) {
  for (whole i = 0; i < n; i++)
    out[i] = is_too_large(column_at(centres, n, i), diameters[i], column_at(x, n, i), sizes[i]);
}

/* With about how far it is to the left of each of some lines */
typedef struct {
  Arc arc;
  double heights[4];
} ArcPart;

/* Cut a convex arc along up to four lines with unit directions. One that comes within the tolerance of a line only
   touches it. Returns the number of parts, at most 9. */
APART int cut_by_lines(Curves c, const Arc *arc, int count, const PlaneLine *lines, double tolerance, ArcPart *parts) {
  const two first = arc_jet(c, arc, 0, 1).v, last = arc_jet(c, arc, 1, 1).v;
  double ticks[10] = {0, 1};
  int cuts = 2, found = 0;
  for (const PlaneLine *line = lines; line < lines + count; line++) {
    const two slope = {cross_of(line->way, first), cross_of(line->way, last)};
    double s[3] = {0, 1, 1}, height[3];
    for (int k = 0; k < 3; k++)
      height[k] = cross_of(line->way, arc->x[k > 0] - line->origin);
    if (slope[0] * slope[1] < 0 && fabs(height[0]) <= 2 * fabs(slope[0])) {
      s[1] = arc_meets(c, arc, *line, (two){0, 1}, slope, 1);
      height[1] = cross_of(line->way, arc_jet(c, arc, s[1], 0).x - line->origin);
    }
    for (int k = 0; k < 2; k++)
      if (height[k] * height[k + 1] < 0 && lesser_of(fabs(height[k]), fabs(height[k + 1])) > tolerance) {
        const double at = arc_meets(c, arc, *line, (two){s[k], s[k + 1]}, (two){height[k], height[k + 1]}, 0);
        int place = cuts++;
        for (; place && ticks[place - 1] > at; place--)
          ticks[place] = ticks[place - 1];
        ticks[place] = at;
      }
  }
  for (int k = 1; k < cuts; k++) {
    if (!(ticks[k] > ticks[k - 1]))
      continue;
    ArcPart *part = parts + found++;
    part->arc = part_of_arc(c, arc, ticks[k - 1], ticks[k]);
    const two samples[3] = {part->arc.x[0], arc_jet(c, &part->arc, 0.5, 0).x, part->arc.x[1]};
    for (int line = 0; line < count; line++) {
      part->heights[line] = 0;
      for (int i = 0; i < 3; i++) {
        const double height = cross_of(lines[line].way, samples[i] - lines[line].origin);
        part->heights[line] = fabs(height) > fabs(part->heights[line]) ? height : part->heights[line];
      }
    }
  }
  return found;
}

enum { DIRECTIONS = 16 };

/* The lists `arcs` and `features` are stacks, with a range of rows for each leaf on the way down. */
typedef struct {
  Curves c;
  const CellKind *kind;
  const Segment *segments;
  const whole *runs;
  const double *radii;
  double tolerance, thinnest;
  whole most;
  two directions[DIRECTIONS];
  Corners cell;
  int is_alone;
  List *leaves, *held, *arcs, *features, *keys;
} Subdividing;

/* Gives a leaf the direction that is farthest from those of its arcs and edges. Returns whether that is far enough. */
APART int choose_direction(const Subdividing *s, Leaf *leaf, const LeafArc *held, const LeafArc *end) {
  double margins[DIRECTIONS];
  for (int d = 0; d < DIRECTIONS; d++)
    margins[d] = INFINITY;
  for (whole k = -s->kind->size; k < end - held; k++) {
    two ways[2];
    for (int i = 0; i < 2; i++) {
      if (k < 0)
        ways[i] = edge_end(s->kind, &leaf->corners, ~k, 1) - edge_end(s->kind, &leaf->corners, ~k, 0);
      else /* The chord of a very short arc is mostly round-off. */
        ways[i] = held[k].arc.curve < 0 ? (two){0} : arc_jet(s->c, &held[k].arc, i, 1).v;
      if (ways[i][0] == 0 && ways[i][1] == 0)
        ways[i] = s->segments[held[k].segment].velocity[0];
      ways[i] /= length_of(ways[i]) * (k < 0 ? 0.08 : held[k].arc.curve < 0 ? 0.01 : 0.05);
    }
    for (int d = 0; d < DIRECTIONS; d++) {
      const double first = cross_of(ways[0], s->directions[d]), last = cross_of(ways[1], s->directions[d]);
      margins[d] = lesser_of(margins[d], (first * last > 0) * lesser_of(fabs(first), fabs(last)));
    }
  }
  /* In a square, two directions tie. Round-off must not choose between them. */
  int best = 0;
  for (int d = 1; d < DIRECTIONS; d++)
    best = margins[d] > (1 + 1e-9) * margins[best] ? d : best;
  leaf->direction = s->directions[best];
  return margins[best] >= 1;
}

/* Whether a curve leaves an edge so slowly that the leaf's quarters would lose the sliver between. */
static int holds_cusp(const Subdividing *s, const Leaf *leaf, const LeafArc *held, const LeafArc *end) {
  for (; held < end; held++) {
    const double bend = s->radii[held->segment] * s->thinnest;
    if (!(leaf->diameter * leaf->diameter < 100 * bend && bend < INFINITY) ||
        !(length_of(chord_of(&held->arc)) > leaf->diameter / 4))
      continue;
    for (int edge = 0; edge < s->kind->size; edge++) {
      PlaneLine line;
      shared_edge(s->kind, &leaf->corners, edge, &line);
      const double first = cross_of(line.way, held->arc.x[0] - line.origin);
      const double last = cross_of(line.way, held->arc.x[1] - line.origin);
      if (greater_of(fabs(first), fabs(last)) < 16 * s->thinnest * length_of(line.way))
        return 1;
    }
  }
  return 0;
}

/* With the neighbours on one run made one, so that only true ends part a leaf into slabs. */
APART void keep_leaf(const Subdividing *s, const Leaf *leaf, const LeafArc *held, const LeafArc *end) {
  SortKey *order = ROOM_IN(s->keys, SortKey, end - held);
  for (whole k = 0; k < end - held; k++)
    order[k] = (SortKey){held[k].segment, held[k].arc.t[0], 0, k};
  order = sorted_keys(s->keys);
  LeafArc *last = NULL;
  for (whole k = 0; k < end - held; k++) {
    const LeafArc *next = held + order[k].row;
    if (last && s->runs[last->segment] == s->runs[next->segment] && last->arc.t[1] == next->arc.t[0])
      last->arc.t[1] = next->arc.t[1], last->arc.x[1] = next->arc.x[1];
    else
      *(last = new_rows(s->held, 1, sizeof(LeafArc))) = (LeafArc){s->leaves->count, next->segment, next->arc};
  }
  PUSH_TO(s->leaves, Leaf, *leaf);
}

/* Its arcs, and the features that may matter, are the rows of the stacks from these on. It leaves them there. */
APART void subdivide_leaf(const Subdividing *s, Leaf leaf, whole first_arc, whole first_feature) {
  const CellKind *kind = s->kind;
  const whole end_arc = s->arcs->count, end_feature = s->features->count;
  const LeafArc *held = ROWS_OF(s->arcs, LeafArc) + first_arc, *end = held + (end_arc - first_arc);
  const two centre = centre_of(kind, &leaf.corners);
  leaf.diameter = diameter_of(&leaf.corners);
  /* Each boundary facet needs an unknown of its cell to stand for it, and a piece may have only three. */
  int again = leaf.width == 1 && s->is_alone;
  for (whole k = first_feature; k < end_feature; k++) {
    const Disc feature = ROWS_OF(s->features, Disc)[k];
    again = again || is_too_large(centre, leaf.diameter, feature.x, feature.radius);
    if (feature.radius < leaf.diameter && length_of(centre - feature.x) < 2.25 * leaf.diameter)
      PUSH_TO(s->features, Disc, feature);
  }
  /* One polynomial cannot follow a piece that winds through its leaf. */
  double length = 0;
  for (const LeafArc *each = held; each < end; each++)
    length += length_of(chord_of(&each->arc));
  again |= length > 2.1 * leaf.diameter && fabs(leaf.width) > 0.2;
  const int may_shrink = leaf.diameter > 1e5 * s->tolerance && s->leaves->count + s->held->count < s->most;
  if (!(again && may_shrink && !holds_cusp(s, &leaf, held, end)) &&
      (choose_direction(s, &leaf, held, end) || !may_shrink)) {
    keep_leaf(s, &leaf, held, end);
    s->features->count = end_feature;
    return;
  }

  PlaneLine lines[3];
  for (int k = 0; k < kind->lines; k++) {
    lines[k].origin = position_in(kind, &leaf.corners, kind->mid_lines[k][0]);
    const two way = position_in(kind, &leaf.corners, kind->mid_lines[k][1]) - lines[k].origin;
    lines[k].way = way * sign_of(signed_area_of(&leaf.corners)) / length_of(way);
  }
  for (whole k = first_arc; k < end_arc; k++) {
    const LeafArc parent = ROWS_OF(s->arcs, LeafArc)[k];
    ArcPart parts[9];
    for (int i = 0, count = cut_by_lines(s->c, &parent.arc, kind->lines, lines, s->tolerance, parts); i < count; i++) {
      int left = 0, is_inside = 1;
      for (int line = 0; line < kind->lines; line++)
        left |= (parts[i].heights[line] > 0) << line, is_inside &= fabs(parts[i].heights[line]) > s->tolerance;
      if (is_inside)
        PUSH_TO(s->arcs, LeafArc, {kind->quarter[left], parent.segment, parts[i].arc});
    }
  }
  const whole end_parts = s->arcs->count;
  for (int quarter = 0; quarter < 4; quarter++) {
    const two origin = leaf.origin + leaf.width * (two){quarter % 2, quarter / 2} / 2;
    Leaf child = {leaf.cell, origin, leaf.width * kind->quarter_widths[quarter]};
    for (int k = 0; k < 4; k++)
      child.corners.at[k] = position_in(kind, &s->cell, origin + child.width * kind->corners[k]);
    for (whole k = end_arc; k < end_parts; k++)
      if (ROWS_OF(s->arcs, LeafArc)[k].leaf == quarter)
        PUSH_TO(s->arcs, LeafArc, ROWS_OF(s->arcs, LeafArc)[k]);
    subdivide_leaf(s, child, end_parts, end_feature);
    s->arcs->count = end_parts;
  }
  s->arcs->count = end_arc, s->features->count = end_feature;
}

/* Stacks the parts of a segment that lie in the cell. One on an edge belongs to neither cell: the seam there finds two
   materials, and stands for it. */
APART void clip_segment(const Subdividing *s, whole row, const int *is_wall) {
  const Segment *segment = s->segments + row;
  const Arc arc = arc_of(segment);
  const int size = s->kind->size;
  PlaneLine lines[4];
  double lengths[4], inward[4];
  for (int edge = 0; edge < size; edge++) {
    PlaneLine *line = lines + edge;
    shared_edge(s->kind, &s->cell, edge, line);
    line->way /= lengths[edge] = length_of(line->way);
    inward[edge] = sign_of(cross_of(line->way, centre_of(s->kind, &s->cell) - line->origin));
    if (inward[edge] * cross_of(line->way, segment->middle - line->origin) < -segment->length - 2 * s->tolerance)
      return;
  }
  ArcPart parts[9];
  for (int i = 0, count = cut_by_lines(s->c, &arc, size, lines, s->tolerance, parts); i < count; i++) {
    int is_inside = 1;
    for (int edge = 0; edge < size; edge++) {
      /* On the boundary no seam would stand for the last bit of a curve that touches it. */
      const int is_tip = arc.curve >= 0 && is_wall[edge] && length_of(chord_of(&parts[i].arc)) < 1e-4 * lengths[edge];
      is_inside &= inward[edge] * parts[i].heights[edge] > (is_tip ? -1 : 1) * s->tolerance;
    }
    if (is_inside)
      PUSH_TO(s->arcs, LeafArc, {0, row, parts[i].arc});
  }
}

/* The leaves of some cells and their arcs; it stops subdividing at `most` of both. runs, radii: of the segments;
   corners: (2, size, cells); walls: (size, cells); segment_pairs: (2, m), a cell and a segment that may
   meet it; feature_cells: (n,), and features: (3, n), the place and size of one near each. Both are sorted by cell. */
void subdivide_cells(const double *curves, const double *panels, const whole *segments, const whole *runs,
                     const double *radii, double tolerance, double thinnest, const whole *cell_kind, whole cells,
                     const double *corners, const whole *walls, whole m, const whole *segment_pairs, whole n,
                     const whole *feature_cells, const double *features, whole most, whole *handles) {
  COLLECT_IN(handles)
  Subdividing s = {{curves, panels}, (const CellKind *)cell_kind, (const Segment *)segments, runs, radii, tolerance,
                   thinnest, most, .leaves = lists, lists + 1, lists + 2, lists + 3, lists + 4};
  for (int d = 0; d < DIRECTIONS; d++)
    s.directions[d] = (two){cos(M_PI * (d + 0.3183) / DIRECTIONS), sin(M_PI * (d + 0.3183) / DIRECTIONS)};
  for (whole cell = 0, i = 0, j = 0; cell < cells; cell++) {
    int is_wall[4];
    s.cell = corners_in_table(s.kind->size, cells, corners, cell);
    s.is_alone = 1, s.arcs->count = s.features->count = 0;
    for (int edge = 0; edge < s.kind->size; edge++)
      s.is_alone &= is_wall[edge] = walls[edge * cells + cell];
    for (; i < m && segment_pairs[i] == cell; i++)
      clip_segment(&s, segment_pairs[m + i], is_wall);
    for (; j < n && feature_cells[j] == cell; j++)
      PUSH_TO(s.features, Disc, {column_at(features, n, j), features[2 * n + j]});
    subdivide_leaf(&s, (Leaf){cell, {0, 0}, 1, 0, s.cell}, 0, 0);
  }
}
