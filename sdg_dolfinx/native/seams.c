/* The straight seams, on the edges of leaves. Each such edge lies on a line of its cell's reference cell. */

/* An interval of the lines that are parallel to a local facet, with a piece, or a part of another cell, at one side.
   is_turned: whether the piece's leaf is a triangle that is turned round; level: which of the lines; span: of the
   coordinate along it */
typedef struct {
  whole cell, part, edge, is_turned;
  double level;
  two span;
} Shore;

/* For a local facet: a normal of those lines, whose product with the reference coordinates is a line's level; the
   level of the facet, 0 or 1; and the reference coordinate that runs from 0 to 1 along the facet */
typedef struct {
  two normal;
  double base;
  int along;
} LineFamily;

/* The fields of Seams that the shores tell */
typedef struct {
  whole facet, cells[2], local_facets[2], parts[2];
  two x[2];
} Seam;

typedef struct {
  const CellKind *kind;
  whole count;
  const double *x;
  const int32_t *nodes, *cell_facets, *facet_cells, *offsets;
  double thinnest;
  LineFamily families[4];
  List *seams;
} Matching;

/* Within a cell, or on the facets. Their keys are the line, the side and the start. */
typedef struct {
  List *shores, *keys;
} Shores;

APART void add_shore(const Matching *m, Shore s, Shores inner, Shores outer) {
  const LineFamily *family = m->families + s.edge;
  const whole size = m->kind->size;
  if (!(s.span[1] > s.span[0]))
    return;
  if (s.level != family->base) {
    const double line = 4 * (family->normal[0] + 2 * family->normal[1]) + s.level;
    PUSH_TO(inner.keys, SortKey, {line, (family->base == 0) != s.is_turned, s.span[0], inner.shores->count});
    PUSH_TO(inner.shores, Shore, s);
    return;
  }
  /* A facet is measured as its first cell measures it. */
  const whole facet = m->cell_facets[size * s.cell + s.edge], first = m->facet_cells[m->offsets[facet]];
  whole edge = 0;
  while (m->cell_facets[size * first + edge] != facet)
    edge++;
  if (m->nodes[size * s.cell + m->kind->edge_corners[s.edge][0]] !=
      m->nodes[size * first + m->kind->edge_corners[edge][0]])
    s.span = 1 - (two){s.span[1], s.span[0]};
  PUSH_TO(outer.keys, SortKey, {facet, s.cell != first, s.span[0], outer.shores->count});
  PUSH_TO(outer.shores, Shore, s);
}

/* Lays the shores on the two sides of a line over each other. Its keys run from a to end, the second side's from b. */
APART void match_line(const Matching *m, const Shore *shores, const SortKey *a, const SortKey *b, const SortKey *end,
                      whole facet) {
  const int is_lone = facet >= 0 && m->offsets[facet + 1] - m->offsets[facet] < 2;
  const Shore nothing = {-1, -1, -1, 0, 0, {0, 1}};
  const Corners corners = corners_in_mesh(m->kind->size, m->count, m->x, m->nodes, shores[a->row].cell);
  Seam *last = NULL;
  for (const SortKey *second = b; a < second && (is_lone || b < end);) {
    const Shore *near = shores + a->row, *far = is_lone ? &nothing : shores + b->row;
    const two span = {greater_of(near->span[0], far->span[0]), lesser_of(near->span[1], far->span[1])};
    if (is_lone || near->span[1] <= far->span[1])
      a++;
    else
      b++;
    if (!(span[1] > span[0]))
      continue;
    const LineFamily *family = m->families + near->edge;
    two x[2];
    for (int k = 0; k < 2; k++) {
      const double other = near->level - family->normal[family->along] * span[k];
      x[k] = position_in(m->kind, &corners, family->along ? (two){other, span[k]} : (two){span[k], other});
    }
    /* The two sides of a line find the same crossing up to round-off, and what lies between the two is no seam. */
    if (!(length_of(x[1] - x[0]) > m->thinnest / 8))
      continue;
    const int is_reversed = (m->kind->anticlockwise[near->edge] < 0) ^ near->is_turned ^ (signed_area_of(&corners) < 0);
    if (last && last->parts[0] == near->part && last->parts[1] == far->part &&
        length_of(x[0] - last->x[!is_reversed]) <= m->thinnest)
      last->x[!is_reversed] = x[1];
    else
      *(last = new_rows(m->seams, 1, sizeof(Seam))) =
          (Seam){facet, {near->cell, far->cell}, {facet < 0 ? -1 : near->edge, facet < 0 ? -1 : far->edge},
                 {near->part, far->part}, {x[is_reversed], x[!is_reversed]}};
  }
}

APART void match_shores(const Matching *m, Shores all, int on_facets) {
  for (const SortKey *a = sorted_keys(all.keys), *end = a + all.keys->count, *b, *next; a < end; a = next) {
    for (b = next = a; next < end && next->a == a->a; next++)
      b += next->b == 0;
    match_line(m, ROWS_OF(all.shores, Shore), a, b, next, on_facets ? a->a : -1);
  }
  all.keys->count = all.shores->count = 0;
}

/* x: (2, count), and the next four, are the mesh. The rims are sorted by leaf and edge; leaf, cell: of each piece.
   beside: (3, n), the cell, the part and the local facet of the shores beside the split cells; spans: (2, n), theirs */
void match_seams(const whole *cell_kind, whole count, const double *x, const int32_t *nodes, const int32_t *cell_facets,
                 const int32_t *facet_cells, const int32_t *offsets, double thinnest, const whole *leaves,
                 const whole *leaf, const whole *cell, whole rims, const whole *rim_rows, whole n, const whole *beside,
                 const double *spans, whole *handles) {
  COLLECT_IN(handles)
  const CellKind *kind = (const CellKind *)cell_kind;
  Matching m = {kind, count, x, nodes, cell_facets, facet_cells, offsets, thinnest, .seams = lists};
  for (int edge = 0; edge < kind->size; edge++) {
    const two first = kind->corners[kind->edge_corners[edge][0]],
              way = kind->corners[kind->edge_corners[edge][1]] - first;
    const two normal = {fabs(way[1]), fabs(way[0])};
    m.families[edge] = (LineFamily){normal, dot_of(normal, first), way[1] > way[0]};
  }
  const Shores inner = {lists + 1, lists + 2}, outer = {lists + 3, lists + 4};
  for (const Rim *rim = (const Rim *)rim_rows, *end = rim + rims, *next; rim < end; rim = next) {
    lists[5].count = 0;
    for (next = rim; next < end && leaf[next->piece] == leaf[rim->piece] && next->edge == rim->edge; next++)
      PUSH_TO(lists + 5, SortKey, {lesser_of(next->arc.t[0], next->arc.t[1]), 0, 0, next->piece});
    const SortKey *starts = sorted_keys(lists + 5);
    const Leaf *own = (const Leaf *)leaves + leaf[rim->piece];
    const LineFamily *family = m.families + rim->edge;
    const double level = dot_of(family->normal, own->origin) + own->width * family->base;
    for (whole k = 0; k < next - rim; k++) {
      /* The rims are stretched over the corners that only a hairline reaches. A gap there would leak. */
      const two closed = {k ? starts[k].a : 0, k + 1 < next - rim ? starts[k + 1].a : 1};
      const two span = own->origin[family->along] + own->width * closed;
      const int is_turned = own->width < 0;
      const two rising = {span[is_turned], span[!is_turned]};
      add_shore(&m, (Shore){cell[rim->piece], starts[k].row, rim->edge, is_turned, level, rising}, inner, outer);
    }
    if (next == end || cell[next->piece] != cell[rim->piece])
      match_shores(&m, inner, 0);
  }
  for (whole i = 0; i < n; i++) {
    const whole edge = beside[2 * n + i];
    add_shore(&m, (Shore){beside[i], beside[n + i], edge, 0, m.families[edge].base, column_at(spans, n, i)}, inner,
              outer);
  }
  match_shores(&m, outer, 1);
}
