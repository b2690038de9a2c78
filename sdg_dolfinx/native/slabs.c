/* From the arcs in each leaf to its connected pieces, as curved trapezoids. geometry/slabs.py has the idea. */

typedef struct {
  whole leaf, material;
} Piece;

/* An arc or an edge of the leaf. It runs across the slabs from its first line to its last, with the top on its left.
   tier: -1 for a bottom edge, 1 for a top edge, and otherwise 0; sides: the materials above and below it, or -1 */
typedef struct {
  Arc arc;
  whole segment, edge, tier, sides[2], lines[2];
  two places;
} Strand;

/* The part of a strand in one slab, and the trapezoid above it.
   heights: at the slab's first line, in the middle, and at the second; is_tied: whether a neighbour is too close to be
   ordered by them; face: the piece within the leaf, or -1 where there is no trapezoid or it is not kept */
typedef struct {
  const Strand *strand;
  Arc arc;
  whole slab, is_tied, face;
  double heights[3];
} Layer;

typedef struct {
  Curves c;
  const CellKind *kind;
  const Leaf *leaf;
  double thinnest;
  List *pieces, *trapezoids, *rims, *borders, *dissent, *strands, *layers, *keys, *spare, *ticks;
} Decomposing;

static double strand_meets(const Decomposing *d, const Strand *strand, double place) {
  const two up = d->leaf->direction;
  const PlaneLine line = {d->leaf->corners.at[0] + place * right_of(up), up};
  return arc_meets(d->c, &strand->arc, line, (two){0, 1}, place - strand->places, 0);
}

/* The layers of the strands: slab by slab, and from the bottom up. */
APART void stack_strands(const Decomposing *d) {
  const two up = d->leaf->direction, origin = d->leaf->corners.at[0];
  const whole count = d->strands->count;
  Strand *strands = ROWS_OF(d->strands, Strand);
  SortKey *keys = ROOM_IN(d->keys, SortKey, 2 * count);
  for (whole k = 0; k < 2 * count; k++) {
    strands[k / 2].places[k % 2] = dot_of(strands[k / 2].arc.x[k % 2] - origin, right_of(up));
    keys[k] = (SortKey){strands[k / 2].places[k % 2], 0, 0, k};
  }
  keys = sorted_keys(d->keys);
  double *ticks = ROOM_IN(d->ticks, double, 2 * count);
  for (whole k = 0, line = -1; k < 2 * count; k++) {
    /* Ends that share a line must be far closer than a piece is thick, or the slab beside them would mix its sides. */
    if (!k || keys[k].a - keys[k - 1].a > d->thinnest / 8)
      ticks[++line] = keys[k].a;
    strands[keys[k].row / 2].lines[keys[k].row % 2] = line;
  }
  d->keys->count = d->spare->count = 0;
  for (const Strand *strand = strands; strand < strands + count; strand++) {
    double start = 0;
    for (whole slab = strand->lines[0]; slab < strand->lines[1]; slab++) {
      const double end = slab + 1 < strand->lines[1] ? strand_meets(d, strand, ticks[slab + 1]) : 1;
      const Arc part = part_of_arc(d->c, &strand->arc, start, end);
      const two middle = arc_jet(d->c, &strand->arc, strand_meets(d, strand, (ticks[slab] + ticks[slab + 1]) / 2), 0).x;
      const double h[3] = {dot_of(part.x[0] - origin, up), dot_of(middle - origin, up), dot_of(part.x[1] - origin, up)};
      PUSH_TO(d->keys, SortKey, {slab, strand->tier, h[0] + h[1] + h[2], d->spare->count});
      PUSH_TO(d->spare, Layer, {strand, part, slab, 0, -1, {h[0], h[1], h[2]}});
      start = end;
    }
  }
  keys = sorted_keys(d->keys);
  Layer *layers = ROOM_IN(d->layers, Layer, d->keys->count);
  for (whole k = 0; k < d->keys->count; k++)
    layers[k] = ROWS_OF(d->spare, Layer)[keys[k].row];
}

/* Where two arcs touch, round-off cannot order them, but their materials may. */
static void untangle_layers(Layer *layers, whole count, double least) {
  int was_wrong = 0;
  const Strand *lower = count ? layers->strand : NULL;
  for (Layer *a = layers, *b = a + 1; b < layers + count; a++, b++) {
    int is_tied = a->slab == b->slab;
    for (int k = 0; k < 3; k++)
      is_tied &= fabs(b->heights[k] - a->heights[k]) < least;
    const Strand *upper = b->strand;
    const int is_wrong =
        is_tied && lower->sides[0] != upper->sides[1] && upper->sides[0] == lower->sides[1] && lower->sides[1] >= 0;
    if (is_wrong && !was_wrong) {
      const Arc arc = a->arc;
      a->arc = b->arc, a->strand = upper, b->arc = arc, b->strand = lower;
    }
    a->is_tied |= is_tied, b->is_tied = is_tied, was_wrong = is_wrong, lower = upper;
  }
}

/* Whether the trapezoids above two layers in neighbouring slabs share more than this much of their line. Between the
   same two arcs any amount will do, so that a cusp keeps its tip. Two materials need far more, as steep arcs that end
   on one line may do so at different heights. */
static int do_touch(const Layer *a, const Layer *b, double least) {
  if (a->strand == b->strand && a[1].strand == b[1].strand)
    return 1;
  const double one = greater_of(a->strand->sides[0], a[1].strand->sides[1]);
  const double other = greater_of(b->strand->sides[0], b[1].strand->sides[1]);
  const double shared = lesser_of(a[1].heights[2], b[1].heights[0]) - greater_of(a->heights[2], b->heights[0]);
  return shared > (one != other && lesser_of(one, other) >= 0 ? 100 : 1) * least;
}

static whole first_of_face(Layer *layers, whole k) {
  while (layers[k].face != k)
    k = layers[k].face = layers[layers[k].face].face;
  return k;
}

/* Sets the faces of the layers, without those that are too thin, and returns their number. */
APART whole number_faces(const Decomposing *d, Layer *layers, whole count) {
  for (whole k = 0, before = 0; k + 1 < count; k++) {
    if (layers[k].slab != layers[k + 1].slab)
      continue;
    layers[k].face = k;
    while (layers[before].slab < layers[k].slab - 1)
      before++;
    for (whole j = before; layers[j + 1].slab < layers[k].slab; j++)
      if (do_touch(layers + j, layers + k, d->thinnest / 2)) {
        const whole one = first_of_face(layers, j), other = first_of_face(layers, k);
        layers[one].face = layers[other].face = one < other ? one : other;
      }
  }
  struct Size {
    double area, width, thickness;
    whole number;
  } *sizes = ROOM_IN(d->spare, struct Size, count);
  for (whole k = 0; k < count; k++) {
    sizes[k] = (struct Size){0};
    if (layers[k].face < 0)
      continue;
    struct Size *size = sizes + (layers[k].face = layers[layers[k].face].face);
    const double width = cross_of(chord_of(&layers[k].arc), d->leaf->direction);
    size->width += width;
    for (int i = 0; i < 3; i++) {
      const double thickness = greater_of(layers[k + 1].heights[i] - layers[k].heights[i], 0);
      size->area += width * thickness * (i == 1 ? 4 : 1) / 6, size->thickness = greater_of(size->thickness, thickness);
    }
  }
  whole faces = 0;
  for (whole k = 0; k < count; k++) {
    if (layers[k].face == k)
      sizes[k].number = sizes[k].area > d->thinnest * greater_of(sizes[k].width, sizes[k].thickness) ? faces++ : -1;
    if (layers[k].face >= 0)
      layers[k].face = sizes[layers[k].face].number;
  }
  return faces;
}

/* Gives each piece the material that most of the arcs around it do, and reports an arc that disagrees. */
APART void vote_on_materials(const Decomposing *d, const Layer *layers, whole count, Piece *pieces) {
  d->keys->count = 0;
  for (whole k = 0; k < count; k++)
    for (int side = 0; side < 2 && layers[k].face >= 0; side++) {
      const Layer *layer = layers + k + side;
      const double weight = length_of(chord_of(&layer->arc)) * (layer->is_tied ? 1e-6 : 1);
      if (layer->strand->sides[side] >= 0)
        PUSH_TO(d->keys, SortKey, {layers[k].face, layer->strand->sides[side], weight, k + side});
    }
  const SortKey *first = sorted_keys(d->keys), *end = first + d->keys->count;
  double sum = 0, best = -1;
  for (const SortKey *vote = first; vote < end; vote++) {
    const int ends_face = vote + 1 == end || vote[1].a != vote->a;
    if ((sum += vote->c) > best)
      best = sum, pieces[(whole)vote->a].material = vote->b;
    sum = ends_face || vote[1].b != vote->b ? 0 : sum, best = ends_face ? -1 : best;
  }
  for (const SortKey *vote = first; vote < end; vote++)
    if (vote->b != pieces[(whole)vote->a].material && vote->c > 1e-4 * d->leaf->diameter)
      PUSH_TO(d->dissent, two, layers[vote->row].arc.x[0]);
}

/* Lets an arc take in the part of the same strand that follows it. */
static inline void continue_arc(Arc *arc, const Arc *next) { arc->t[1] = next->t[1], arc->x[1] = next->x[1]; }

/* The rims, edge by edge, and the borders. The slabs' lines part neither. */
APART void add_outlines(const Decomposing *d, const Layer *layers, whole count, whole first_piece) {
  /* A key has the strand, its layer, and the layer whose face is the rim's, or is above the border. Its row is the
     layer whose face is below the border, or -1 for a rim. */
  d->keys->count = 0;
  for (whole first = 0, end = 0; first < count; first = end) {
    whole below = -1;
    for (; end < count && layers[end].slab == layers[first].slab; end++) {
      if (layers[end].face < 0)
        continue;
      const whole k = below < 0 ? first : below + 1;
      if (below < 0 ? layers[k].strand->tier : layers[below].face != layers[end].face)
        PUSH_TO(d->keys, SortKey, {layers[k].strand - ROWS_OF(d->strands, Strand), k, end, below});
      below = end;
    }
    if (below >= 0 && layers[end - 1].strand->tier)
      PUSH_TO(d->keys, SortKey, {layers[end - 1].strand - ROWS_OF(d->strands, Strand), end - 1, below, -1});
  }
  const SortKey *keys = sorted_keys(d->keys);
  for (whole i = 0; i < d->keys->count; i++) {
    const Layer *layer = layers + (whole)keys[i].b, *above = layers + (whole)keys[i].c;
    const whole piece = first_piece + above->face, below = keys[i].row;
    const int goes_on = i && keys[i - 1].a == keys[i].a && layers[(whole)keys[i - 1].b].slab + 1 == layer->slab &&
                        layers[(whole)keys[i - 1].c].face == above->face && (keys[i - 1].row < 0) == (below < 0);
    if (below < 0) {
      if (goes_on)
        continue_arc(&ROWS_OF(d->rims, Rim)[d->rims->count - 1].arc, &layer->arc);
      else
        PUSH_TO(d->rims, Rim, {piece, layer->strand->edge, layer->arc});
      continue;
    }
    const Border border = {
        {piece, first_piece + layers[below].face}, {above->strand->segment, layer->strand->segment}, layer->arc};
    Border *last = goes_on ? ROWS_OF(d->borders, Border) + d->borders->count - 1 : NULL;
    if (last && last->pieces[1] == border.pieces[1] && last->segments[0] == border.segments[0])
      continue_arc(&last->arc, &layer->arc);
    else
      PUSH_TO(d->borders, Border, border);
  }
}

/* About the angle by which it turns */
static double turning_of(Curves c, const Arc *arc) {
  const two middle = arc_jet(c, arc, 0.5, 1).v, first = arc_jet(c, arc, 0, 1).v, last = arc_jet(c, arc, 1, 1).v;
  return fabs(atan2(cross_of(middle, first), dot_of(middle, first))) +
         fabs(atan2(cross_of(middle, last), dot_of(middle, last)));
}

/* Piece by piece. One goes on through the slabs for as long as it lies between the same two strands. */
APART void add_trapezoids(const Decomposing *d, const Layer *layers, whole count, whole first_piece) {
  d->keys->count = 0;
  for (whole k = 0; k < count; k++)
    if (layers[k].face >= 0)
      PUSH_TO(d->keys, SortKey, {layers[k].face, layers[k].strand - ROWS_OF(d->strands, Strand), 0, k});
  for (const SortKey *key = sorted_keys(d->keys), *end = key + d->keys->count; key < end;) {
    const Layer *first = layers + key->row, *last = first;
    for (key++; key < end && key->a == key[-1].a && key->b == key[-1].b; key++) {
      if (layers[key->row].slab != last->slab + 1 || layers[key->row + 1].strand != last[1].strand)
        break;
      last = layers + key->row;
    }
    Arc arcs[2] = {first->arc, first[1].arc};
    continue_arc(arcs, &last->arc), continue_arc(arcs + 1, &last[1].arc);
    const int lead = arcs[1].curve >= 0 && (arcs[0].curve < 0 || turning_of(d->c, arcs + 1) > turning_of(d->c, arcs));
    PUSH_TO(d->trapezoids, Trapezoid, {first_piece + first->face, arcs[lead], arcs[!lead], d->leaf->direction});
  }
}

static void add_strand(const Decomposing *d, Strand strand) {
  if (cross_of(chord_of(&strand.arc), d->leaf->direction) < 0) {
    const whole above = strand.sides[1];
    strand.arc = reversed_arc(strand.arc), strand.sides[1] = strand.sides[0], strand.sides[0] = above;
  }
  PUSH_TO(d->strands, Strand, strand);
}

/* The pieces, their trapezoids, rims and borders, all sorted by leaf, and places where the materials contradict each
   other. The n held arcs are sorted by leaf. materials: (segments, 2) */
void decompose_leaves(const double *curves, const double *panels, const whole *materials, double thinnest,
                      const whole *cell_kind, whole leaves, const whole *leaf_rows, whole n, const whole *held_rows,
                      whole *handles) {
  COLLECT_IN(handles)
  const LeafArc *held = (const LeafArc *)held_rows, *end = held + n;
  Decomposing d = {{curves, panels}, (const CellKind *)cell_kind, NULL, thinnest, lists, lists + 1, lists + 2,
                   lists + 3, lists + 4, lists + 5, lists + 6, lists + 7, lists + 8, lists + 9};
  for (whole leaf = 0; leaf < leaves; leaf++) {
    d.leaf = (const Leaf *)leaf_rows + leaf, d.strands->count = 0;
    const Corners *corners = &d.leaf->corners;
    const whole first_piece = d.pieces->count, is_whole = held == end || held->leaf != leaf;
    for (; held < end && held->leaf == leaf; held++) {
      const whole *sides = materials + 2 * held->segment;
      add_strand(&d, (Strand){held->arc, held->segment, -1, 0, {sides[0], sides[1]}});
    }
    for (int edge = 0; edge < d.kind->size; edge++) {
      const Arc arc = straight_arc(edge_end(d.kind, corners, edge, 0), edge_end(d.kind, corners, edge, 1));
      const double tier = sign_of(dot_of(outward_normal(d.kind, corners, edge), d.leaf->direction));
      if (is_whole)
        PUSH_TO(d.rims, Rim, {first_piece, edge, arc});
      else
        add_strand(&d, (Strand){arc, -1, edge, tier, {-1, -1}});
    }
    if (is_whole) {
      const two *at = corners->at;
      PUSH_TO(d.pieces, Piece, {leaf, -1});
      PUSH_TO(d.trapezoids, Trapezoid,
              {first_piece, straight_arc(at[0], at[1]), straight_arc(at[2], at[3]), d.leaf->direction});
      continue;
    }
    stack_strands(&d);
    Layer *layers = ROWS_OF(d.layers, Layer);
    const whole count = d.layers->count;
    untangle_layers(layers, count, thinnest);
    for (whole face = number_faces(&d, layers, count); face > 0; face--)
      PUSH_TO(d.pieces, Piece, {leaf, -1});
    vote_on_materials(&d, layers, count, ROWS_OF(d.pieces, Piece) + first_piece);
    add_outlines(&d, layers, count, first_piece);
    add_trapezoids(&d, layers, count, first_piece);
  }
}
