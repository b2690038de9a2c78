/* The order of elimination for a sparse Cholesky factorisation, and the rows that its columns get.

   A node is a run of unknowns with the same neighbours. The last nodes may form a border, which is not eliminated. */

/* The graph of the nodes among some rows of a matrix, which has a second block of columns if `more_offsets` is given.
   row_of: the row of each of `inner` unknowns; label: the unknown of each column, or -1; the unknowns from `inner` to
   `all` are the border, and each a node. first: (all + 1,), the first unknown of each node; node: (all,);
   counts: of the nodes, and of their rows' entries */
void find_nodes(whole inner, whole all, const int32_t *row_of, const int32_t *offsets, const int32_t *columns,
                const int32_t *more_offsets, const int32_t *more_columns, int32_t *first, int32_t *node,
                whole *counts) {
  const int32_t *starts[2] = {offsets, more_offsets}, *entries[2] = {columns, more_columns};
  whole nodes = 0, total = 0;
  for (whole i = 0; i < all; i++) {
    int is_same = i > 0 && i < inner;
    whole length = 0;
    for (int b = 0; b < 2 && starts[b] && i < inner; b++) {
      const int32_t *own = starts[b] + row_of[i], *last = starts[b] + row_of[i - (i > 0)];
      length += own[1] - own[0];
      is_same = is_same && own[1] - own[0] == last[1] - last[0] &&
                !memcmp(entries[b] + own[0], entries[b] + last[0], (own[1] - own[0]) * sizeof(int32_t));
    }
    if (!is_same)
      first[nodes++] = i, total += length;
    node[i] = nodes - 1;
  }
  first[nodes] = all, counts[0] = nodes, counts[1] = total;
}

/* The neighbours of the `count` inner nodes, as those rows have them. node_of: of each column of the two blocks, or -1;
   seen: (nodes,), all -1 */
void list_neighbours(whole count, const int32_t *first, const int32_t *row_of, const int32_t *offsets,
                     const int32_t *columns, const int32_t *more_offsets, const int32_t *more_columns,
                     const int32_t *node_of, int32_t *seen, int32_t *starts, int32_t *neighbours) {
  const int32_t *bounds[2] = {offsets, more_offsets}, *entries[2] = {columns, more_columns};
  int32_t end = starts[0] = 0;
  for (int32_t i = 0; i < count; starts[++i] = end) {
    seen[i] = i;
    for (int b = 0; b < 2 && bounds[b]; b++)
      for (whole k = bounds[b][row_of[first[i]]]; k < bounds[b][row_of[first[i]] + 1]; k++) {
        const int32_t j = node_of[entries[b][k]];
        if (j >= 0 && seen[j] != i)
          seen[j] = i, neighbours[end++] = j;
      }
  }
}

/* A node of the quotient graph. Until it is eliminated, its list has its cliques and then its other neighbours. After
   that it stands for the clique that it leaves, and its list has the members. */
typedef struct {
  whole list;
  int32_t length, cliques, weight, degree, outside, stamp, parent, place, twin;
  uint32_t hash;
} Vertex;

typedef struct {
  float score;
  int32_t vertex;
} Candidate;

static inline void settle(Candidate *heap, int32_t size, Vertex *v, int32_t at, Candidate item) {
  for (; at && item.score <= heap[(at - 1) / 2].score; at = (at - 1) / 2)
    v[(heap[at] = heap[(at - 1) / 2]).vertex].place = at;
  for (int32_t next; (next = 2 * at + 1) < size; at = next) {
    next += next + 1 < size && heap[next + 1].score < heap[next].score;
    if (heap[next].score >= item.score)
      break;
    v[(heap[at] = heap[next]).vertex].place = at;
  }
  v[(heap[at] = item).vertex].place = at;
}

static inline void withdraw(Candidate *heap, int32_t *size, Vertex *v, int32_t i) {
  if (v[i].place < --*size)
    settle(heap, *size, v, v[i].place, heap[*size]);
}

/* The fill that a vertex would cause, beyond a clique of its neighbours, for each of its unknowns. */
static inline float fill_score(const Vertex *v, double clique) {
  return ((double)v->degree * v->degree - clique * clique) / v->weight;
}

/* The same before any elimination. A neighbour that has no others than the vertex's goes with it for free, as the four
   edges go with a vertex of the mesh. Counting those saves many small pivots. */
static inline float first_score(Vertex *v, const int32_t *pool, whole inner, int32_t i, int32_t stamp) {
  Vertex joined = v[i];
  const int32_t *own = pool + v[i].list, *end = own + v[i].length;
  v[i].stamp = stamp;
  for (const int32_t *j = own; j < end; j++)
    v[*j].stamp = stamp;
  for (const int32_t *j = own; j < end; j++)
    if (*j < inner && v[*j].length <= v[i].length) {
      int32_t k = 0;
      while (k < v[*j].length && v[pool[v[*j].list + k]].stamp == stamp)
        k++;
      if (k == v[*j].length)
        joined.weight += v[*j].weight, joined.degree -= v[*j].weight;
    }
  return fill_score(&joined, 0);
}

/* Approximate minimum fill on the quotient graph, after Amestoy, Davis and Duff, and Rothberg and Eisenstat.
   The graph is symmetric, and the first `inner` of its `count` nodes are eliminated.
   pivots: the nodes that head a supernode, in order; found: how many, or -1 if memory ran out;
   parent: of a pivot, the one that took in its clique, or -1; of another node, one that it goes with;
   height: of a pivot, the number of unknowns below its supernode */
void order_nodes(whole count, whole inner, const int32_t *first, const int32_t *starts, const int32_t *neighbours,
                 int32_t *pivots, int32_t *parent, int32_t *height, whole *found) {
  whole used = starts[count], room = 2 * used + count + 1, left = first[count];
  Vertex *v = malloc((count + 1) * sizeof(Vertex));
  Candidate *heap = malloc((count + 1) * sizeof(Candidate));
  int32_t *pool = malloc(room * sizeof(int32_t)), *bucket = malloc((count + 1) * sizeof(int32_t));
  int32_t size = 0, stamp = 0, done = 0;
  *found = -1;
  if (!v || !heap || !pool || !bucket)
    goto release;
  memcpy(pool, neighbours, used * sizeof(int32_t));
  for (int32_t i = 0; i < count; i++) {
    v[i] = (Vertex){starts[i], starts[i + 1] - starts[i], .weight = first[i + 1] - first[i], .parent = -1};
    for (whole k = starts[i]; k < starts[i + 1]; k++)
      v[i].degree += first[pool[k] + 1] - first[pool[k]];
    bucket[i] = -1;
  }
  for (int32_t i = 0; i < inner; i++)
    size++, settle(heap, size, v, size - 1, (Candidate){first_score(v, pool, inner, i, ++stamp), i});
  while (size) {
    if (used + count > room) {
      int32_t *larger = realloc(pool, (room *= 2) * sizeof(int32_t));
      if (!larger)
        goto release;
      pool = larger;
    }
    const int32_t p = pivots[done++] = heap[0].vertex;
    withdraw(heap, &size, v, p);
    left -= v[p].weight, v[p].weight = 0;

    /* The new clique takes in those of the pivot. While it is worked on, its members have negative weights. */
    int32_t *members = pool + used, length = 0, total = 0;
    for (int32_t k = 0; k <= v[p].cliques; k++) {
      const int is_own = k == v[p].cliques;
      Vertex *source = is_own ? v + p : v + pool[v[p].list + k];
      for (int32_t m = is_own ? k : 0; m < source->length; m++) {
        const int32_t i = pool[source->list + m];
        if (v[i].weight > 0)
          total += v[i].weight, v[i].weight *= -1, members[length++] = i;
      }
      source->parent = is_own ? -1 : p;
    }
    stamp++;
    for (int32_t m = 0; m < length; m++)
      for (int32_t k = 0; k < v[members[m]].cliques; k++) {
        Vertex *clique = v + pool[v[members[m]].list + k];
        clique->outside = (clique->stamp == stamp ? clique->outside : clique->degree) + v[members[m]].weight;
        clique->stamp = stamp;
      }

    for (int32_t m = 0; m < length; m++) {
      const int32_t i = members[m];
      int32_t *list = pool + v[i].list, kept = 0, k = 0;
      whole outside = 0;
      uint32_t hash = 0;
      for (; k < v[i].cliques; k++)
        if (v[list[k]].parent < 0 && v[list[k]].outside)
          outside += v[list[k]].outside, hash += list[kept++] = list[k];
        else if (v[list[k]].parent < 0)
          v[list[k]].parent = p;
      const int32_t cliques = kept;
      for (; k < v[i].length; k++)
        if (v[list[k]].weight > 0)
          outside += v[list[k]].weight, hash += list[kept++] = list[k];
      if (!kept && i < inner) {
        total += v[i].weight, left += v[i].weight, v[i].weight = 0, v[i].parent = p;
        withdraw(heap, &size, v, i);
        continue;
      }
      /* It has lost the pivot or one of its cliques, so there is room for the new one. */
      list[kept] = list[cliques], list[cliques] = p;
      v[i].cliques = cliques + 1, v[i].length = kept + 1;
      v[i].degree = outside < v[i].degree ? outside : v[i].degree;
      if (i < inner)
        v[i].hash = hash % (uint32_t)count, v[i].twin = bucket[v[i].hash], bucket[v[i].hash] = i;
    }

    /* Members with equal lists become one. */
    for (int32_t m = 0; m < length; m++) {
      if (members[m] >= inner || !v[members[m]].weight)
        continue;
      for (int32_t i = bucket[v[members[m]].hash]; i >= 0 && v[i].twin >= 0; i = v[i].twin) {
        if (!v[i].weight)
          continue;
        stamp++;
        for (int32_t k = 0; k < v[i].length; k++)
          v[pool[v[i].list + k]].stamp = stamp;
        for (int32_t j = v[i].twin; j >= 0; j = v[j].twin) {
          int is_same = v[j].weight && v[j].length == v[i].length;
          for (int32_t k = 0; is_same && k < v[j].length; k++)
            is_same = v[pool[v[j].list + k]].stamp == stamp;
          if (is_same) {
            v[i].weight += v[j].weight, v[j].weight = 0, v[j].parent = i;
            withdraw(heap, &size, v, j);
          }
        }
      }
      bucket[v[members[m]].hash] = -1;
    }

    v[p].list = used, v[p].length = 0, v[p].degree = total;
    for (int32_t m = 0; m < length; m++) {
      const int32_t i = members[m];
      if (!(v[i].weight *= -1))
        continue;
      members[v[p].length++] = i;
      const whole degree = (whole)v[i].degree + total;
      v[i].degree = (degree < left ? degree : left) - v[i].weight;
      if (i < inner)
        settle(heap, size, v, v[i].place, (Candidate){fill_score(v + i, total - v[i].weight), i});
    }
    used += v[p].length;
  }
  for (whole i = 0; i < inner; i++)
    parent[i] = v[i].parent, height[i] = v[i].degree;
  *found = done;
release:
  free(v), free(heap), free(pool), free(bucket);
}

/* Gather the nodes in supernodes, numbered so that each follows its descendants. A narrow one joins its parent if that
   adds few zeros. pivots, parent, height: from `order_nodes`, and overwritten; found: how many pivots, then supernodes;
   supernode: of each inner node; shapes: (3, pivots), the width, height and parent of each; scratch: (4, inner) */
void gather_supernodes(whole inner, const int32_t *first, const int32_t *pivots, int32_t *parent, int32_t *height,
                       whole *found, int32_t *supernode, int32_t *shapes, int32_t *scratch) {
  int32_t *head = scratch, *width = scratch + inner, *family = scratch + 2 * inner, *zeros = scratch + 3 * inner;
  const whole count = *found;
  for (whole i = 0; i < inner; i++)
    head[i] = -1, width[i] = family[i] = zeros[i] = 0;
  for (whole k = 0; k < count; k++)
    head[pivots[k]] = pivots[k];
  for (whole i = 0; i < inner; i++) {
    int32_t known = i;
    while (head[known] < 0)
      known = parent[known];
    for (int32_t j = i; head[j] < 0; j = parent[j])
      head[j] = head[known];
    width[head[i]] += first[i + 1] - first[i];
  }
  for (whole k = 0; k < count; k++) {
    const int32_t p = pivots[k], up = parent[p];
    if (up >= 0) {
      const double joined = width[p] + width[up], entries = joined * (joined / 2 + height[up]);
      const double added = (double)width[p] * (width[up] + height[up] - height[p]) + zeros[p] + zeros[up];
      if (added <= entries * (joined <= 8 ? 0.4 : joined <= 32 ? 0.15 : 0.03))
        width[up] += width[p], zeros[up] = added, width[p] = 0;
    }
    family[p] += width[p] > 0;
    if (up >= 0)
      family[up] += family[p];
  }
  /* From the roots down, each takes the last free numbers of its parent's family. */
  int32_t total = 0, *next = zeros;
  for (whole k = count - 1; k >= 0; k--) {
    const int32_t p = pivots[k], up = parent[p];
    if (up < 0)
      next[p] = total += family[p];
    else
      next[p] = next[up], next[up] -= family[p];
    supernode[p] = width[p] ? --next[p] : supernode[up];
    if (width[p]) {
      int32_t *shape = shapes + supernode[p];
      shape[0] = width[p], shape[count] = height[p], shape[2 * count] = up < 0 ? -1 : supernode[up];
    }
  }
  for (whole i = 0; i < inner; i++)
    supernode[i] = supernode[head[i]];
  *found = total;
}

/* The stable order of some keys, which are less than `most`. starts: (most + 1,), all zero */
void sort_by_counting(whole count, const int32_t *keys, whole most, int32_t *starts, int32_t *order) {
  for (whole i = 0; i < count; i++)
    starts[keys[i] + 1]++;
  for (whole k = 0; k < most; k++)
    starts[k + 1] += starts[k];
  for (int32_t i = 0; i < count; i++)
    order[starts[keys[i]]++] = i;
}

/* Give each unknown its position in the order of elimination, and list the rows below each supernode, sorted.
   order: the nodes, by supernode, with the border last; supernode: of each node; parent: of each supernode;
   ends: where each one's rows begin, overwritten; seen: (supernodes,), all -1 */
void list_rows(whole count, const int32_t *order, const int32_t *first, const int32_t *starts,
               const int32_t *neighbours, const int32_t *supernode, const int32_t *parent, whole *ends, int32_t *seen,
               int32_t *position, int32_t *rows) {
  for (int32_t n = 0, at = 0; n < count; n++) {
    const int32_t j = order[n], size = first[j + 1] - first[j];
    for (whole k = starts[j]; k < starts[j + 1]; k++)
      for (int32_t s = supernode[neighbours[k]]; s >= 0 && s < supernode[j] && seen[s] != j; s = parent[s]) {
        seen[s] = j;
        for (int32_t i = 0; i < size; i++)
          rows[ends[s]++] = at + i;
      }
    for (int32_t i = first[j]; i < first[j + 1]; i++)
      position[i] = at++;
  }
}
