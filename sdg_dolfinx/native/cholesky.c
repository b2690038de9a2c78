/* A supernodal Cholesky factorisation, and solves with it.

   Supernode s has the columns from begin[s], the sorted rows from rows[listed[s]] below them, and a panel from
   factor[stored[s]]. A panel is a stack of tiles of eight rows, each stored column by column: first those of the
   triangle, which end at their diagonal and hold its reciprocals, then the others. */

enum { TILE = 8, SWEEP = 64 }; /* rows; columns that are worked on together, to stay in the cache */

static inline whole tiles_of(whole rows) { return (rows + TILE - 1) / TILE; }

/* Where a tile begins in a panel of this width. */
static inline whole tile_start(whole tile, whole width) {
  const whole full = width / TILE, growing = tile < full ? tile : full;
  return TILE * (TILE * growing * (growing + 1) / 2 + (tile - growing) * width);
}

static inline whole row_start(whole row, whole width) { return tile_start(row / TILE, width) + row % TILE; }

/* The products of a tile's rows with four rows of another, over `depth` columns. */
INLINED void tile_products(whole depth, const double *tile, const double *other, four sums[4][2]) {
  for (int c = 0; c < 4; c++)
    sums[c][0] = sums[c][1] = (four){0};
#pragma GCC unroll 2
  for (whole p = 0; p < depth * TILE; p += TILE) {
    const four upper = *(const four *)(tile + p), lower = *(const four *)(tile + p + 4);
    for (int c = 0; c < 4; c++)
      sums[c][0] += upper * other[p + c], sums[c][1] += lower * other[p + c];
  }
}

/* Returns whether all pivots are positive. */
FUSED
static int factorise_panel(whole width, whole height, double *panel) {
  const whole tiles = tiles_of(width) + tiles_of(height);
  for (whole sweep = 0; sweep < width; sweep += SWEEP)
    for (whole t = sweep / TILE; t < tiles; t++) {
      double *tile = panel + tile_start(t, width);
      for (whole j = sweep; j < width && j < sweep + SWEEP && j / TILE <= t; j += 4) {
        double *pivots = panel + row_start(j, width);
        four sums[4][2];
        tile_products(j, tile, pivots, sums);
#pragma GCC unroll 4
        for (int c = 0; c < 4; c++) {
          if (j + c >= width)
            break;
          four *column = (four *)(tile + (j + c) * TILE), upper = column[0] - sums[c][0], lower = column[1] - sums[c][1];
          for (int d = 0; d < c; d++)
            upper -= sums[d][0] * pivots[(j + d) * TILE + c], lower -= sums[d][1] * pivots[(j + d) * TILE + c];
          double *diagonal = pivots + (j + c) * TILE + c, scale = *diagonal;
          if (t == j / TILE) {
            const double pivot = j % TILE ? lower[c] : upper[c];
            if (!(pivot > 0 && pivot < INFINITY))
              return 0;
            scale = 1 / sqrt(pivot);
          }
          column[0] = sums[c][0] = upper * scale, column[1] = sums[c][1] = lower * scale;
          if (t == j / TILE) {
            memset(column, 0, (j % TILE + c) * sizeof(double));
            *diagonal = scale;
          }
        }
      }
    }
  return 1;
}

/* Where some sorted rows begin in a panel that has them all. */
static inline void find_rows(whole count, const int32_t *wanted, int32_t begin, whole width, const int32_t *rows,
                             whole height, int32_t *starts) {
  whole i = 0, at = 0;
  for (; i < count && wanted[i] < begin + width; i++)
    starts[i] = row_start(wanted[i] - begin, width);
  const whole below = tile_start(tiles_of(width), width);
  for (; i < count; i++, at++) {
    if (rows[at] != wanted[i])
      for (whole span = height - at; span > 1; span -= span / 2)
        at += rows[at + span / 2] <= wanted[i] ? span / 2 : 0;
    starts[i] = below + (at & -TILE) * width + (at & (TILE - 1));
  }
}

/* Subtract the products of a supernode's lower rows from the later panels. scratch: (SWEEP, its height) */
FUSED
static void update_ancestors(whole s, const int32_t *begin, const whole *listed, const int32_t *rows,
                             const whole *stored, const int32_t *supernode, int32_t *scratch, double *factor) {
  const whole width = begin[s + 1] - begin[s], height = listed[s + 1] - listed[s];
  const double *lower = factor + stored[s] + tile_start(tiles_of(width), width);
  const int32_t *own = rows + listed[s];
  for (whole sweep = 0; sweep < height; sweep += SWEEP) {
    const whole count = height - sweep < SWEEP ? height - sweep : SWEEP;
    double *targets[SWEEP];
    const int32_t *starts[SWEEP];
    for (whole c = 0, last = -1, used = 0; c < count; c++) {
      const whole j = sweep + c, up = supernode[own[j]];
      if (up != last) {
        int32_t *found = scratch + used++ * height;
        find_rows(height - j, own + j, begin[up], begin[up + 1] - begin[up], rows + listed[up],
                  listed[up + 1] - listed[up], found + j);
        starts[c] = found, last = up;
      } else
        starts[c] = starts[c - 1];
      targets[c] = factor + stored[up] + (own[j] - begin[up]) * (whole)TILE;
    }
    for (whole i = sweep; i < height; i += TILE)
      for (whole c = 0; c < count && sweep + c < i + TILE; c += 4) {
        const whole j = sweep + c;
        four sums[4][2];
        tile_products(width, lower + i * width, lower + (j & -TILE) * width + (j & 4), sums);
        if (j + 4 <= i && i + TILE <= height && starts[c] == starts[c + 3]) {
#pragma GCC unroll 2
          for (int half = 0; half < 2; half++) {
            const int32_t *at = starts[c] + i + 4 * half;
            if (at[3] == at[0] + 3)
              for (int d = 0; d < 4; d++)
                *(four *)(targets[c + d] + at[0]) -= sums[d][half];
            else
              for (int d = 0; d < 4; d++)
                for (int r = 0; r < 4; r++)
                  targets[c + d][at[r]] -= sums[d][half][r];
          }
        } else {
          double values[4][TILE];
          for (int d = 0; d < 4; d++)
            *(four *)values[d] = sums[d][0], *(four *)(values[d] + 4) = sums[d][1];
          for (int d = 0; d < 4; d++)
            for (whole r = j + d > i ? j + d : i; r < i + TILE && r < height; r++)
              targets[c + d][starts[c + d][r]] -= values[d][r - i];
        }
      }
  }
}

/* Add a matrix to the zero factor, and eliminate all of `count` supernodes but the last, which is the border.
   The matrix is as in `find_nodes`. position: of each of its columns in the order, or -1; row_at: its row at each
   position, or -1; supernode: at each position; scratch: (positions + SWEEP * the greatest height,) */
void eliminate_supernodes(whole count, const int32_t *begin, const whole *listed, const int32_t *rows,
                          const whole *stored, const int32_t *supernode, const int32_t *position, const int32_t *row_at,
                          const int32_t *offsets, const int32_t *columns, const double *values,
                          const int32_t *more_offsets, const int32_t *more_columns, const double *more_values,
                          int32_t *scratch, double *factor, whole *is_positive) {
  const int32_t *bounds[2] = {offsets, more_offsets}, *entries[2] = {columns, more_columns};
  const double *data[2] = {values, more_values};
  *is_positive = 1;
  for (whole s = 0; s < count; s++) {
    const whole width = begin[s + 1] - begin[s], height = listed[s + 1] - listed[s];
    double *panel = factor + stored[s];
    for (whole i = 0; i < width; i++)
      scratch[begin[s] + i] = row_start(i, width);
    for (whole i = 0, below = tile_start(tiles_of(width), width); i < height; i++)
      scratch[rows[listed[s] + i]] = below + (i & -TILE) * width + (i & (TILE - 1));
    for (int32_t j = begin[s]; j < begin[s + 1]; j++)
      for (int b = 0; b < 2 && bounds[b] && row_at[j] >= 0; b++)
        for (whole k = bounds[b][row_at[j]], end = bounds[b][row_at[j] + 1]; k < end; k++)
          if (position[entries[b][k]] >= j)
            panel[scratch[position[entries[b][k]]] + (j - begin[s]) * (whole)TILE] += data[b][k];
    if (s + 1 == count || !(*is_positive = factorise_panel(width, height, panel)))
      return;
    update_ancestors(s, begin, listed, rows, stored, supernode, scratch + begin[count], factor);
  }
}

void factorise_border(whole width, double *panel, whole *is_positive) {
  *is_positive = factorise_panel(width, 0, panel);
}

/* Forward substitution through the supernodes from `first` to `end`. */
FUSED
void substitute_forward(whole first, whole end, const int32_t *begin, const whole *listed, const int32_t *rows,
                        const whole *stored, const double *factor, double *x) {
  for (whole s = first; s < end; s++) {
    const whole width = begin[s + 1] - begin[s], height = listed[s + 1] - listed[s], upper = tiles_of(width);
    double *own = x + begin[s];
    for (whole t = 0; t < upper + tiles_of(height); t++) {
      const double *tile = factor + stored[s] + tile_start(t, width);
      four sums[2] = {{0}};
      for (whole p = 0; p < (t < upper ? t * TILE : width); p++)
        sums[0] += *(const four *)(tile + p * TILE) * own[p], sums[1] += *(const four *)(tile + p * TILE + 4) * own[p];
      double known[TILE];
      *(four *)known = sums[0], *(four *)(known + 4) = sums[1];
      if (t < upper)
        for (whole r = 0, j = t * TILE; r < TILE && j < width; r++, j++) {
          own[j] = (own[j] - known[r]) * tile[j * TILE + r];
          for (whole below = r + 1; below < TILE; below++)
            known[below] += tile[j * TILE + below] * own[j];
        }
      else
        for (whole r = 0, i = (t - upper) * TILE; r < TILE && i < height; r++, i++)
          x[rows[listed[s] + i]] -= known[r];
    }
  }
}

/* Back substitution through all `count` supernodes. scratch: (the greatest width, 4) */
FUSED
void substitute_back(whole count, const int32_t *begin, const whole *listed, const int32_t *rows, const whole *stored,
                     const double *factor, double *scratch, double *x) {
  four *sums = (four *)scratch;
  for (whole s = count - 1; s >= 0; s--) {
    const whole width = begin[s + 1] - begin[s], height = listed[s + 1] - listed[s], upper = tiles_of(width);
    double *own = x + begin[s];
    memset(sums, 0, width * sizeof(four));
    for (whole t = upper + tiles_of(height) - 1; t >= 0; t--) {
      const double *tile = factor + stored[s] + tile_start(t, width);
      double known[TILE] = {0};
      if (t < upper)
        for (whole j = (t + 1) * TILE < width ? (t + 1) * TILE - 1 : width - 1; j >= t * TILE; j--) {
          double sum = (sums[j][0] + sums[j][1]) + (sums[j][2] + sums[j][3]);
          for (whole below = TILE - 1; below > j % TILE; below--)
            sum += tile[j * TILE + below] * known[below];
          known[j % TILE] = own[j] = (own[j] - sum) * tile[j * TILE + j % TILE];
        }
      else
        for (whole r = 0, i = (t - upper) * TILE; r < TILE && i < height; r++, i++)
          known[r] = x[rows[listed[s] + i]];
      const four top = {known[0], known[1], known[2], known[3]}, bottom = {known[4], known[5], known[6], known[7]};
      for (whole p = 0; p < (t < upper ? t * TILE : width); p++)
        sums[p] += *(const four *)(tile + p * TILE) * top + *(const four *)(tile + p * TILE + 4) * bottom;
    }
  }
}
