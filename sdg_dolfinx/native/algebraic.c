/* Classical algebraic coarsening, on the matrices of rows.c. */

enum { UNDECIDED = -2, FINE = -1, COARSE = 0 };

static double strongest_coupling(whole row, const int32_t *offsets, const int32_t *columns, const double *values) {
  double most = 0;
  for (whole k = offsets[row]; k < offsets[row + 1]; k++)
    most = columns[k] != row && -values[k] > most ? -values[k] : most;
  return most;
}

/* The entries of the first `count` rows and columns that are at least this share of their row's most negative one. */
void strong_couplings(whole count, const int32_t *offsets, const int32_t *columns, const double *values, double share,
                      int32_t *new_offsets, int32_t *new_columns, double *new_values) {
  whole end = new_offsets[0] = 0;
  for (whole row = 0; row < count; row++) {
    const double least = share * strongest_coupling(row, offsets, columns, values);
    for (whole k = offsets[row]; k < offsets[row + 1]; k++) {
      new_columns[end] = columns[k], new_values[end] = values[k];
      end += (-values[k] > least) & (columns[k] != row) & (columns[k] < count);
    }
    new_offsets[row + 1] = end;
  }
}

/* Points in circular queues, one for each score. The heads follow the points. */
typedef struct {
  int32_t *next, *previous, *score;
  whole count, best;
} Queues;

enum { SCORES = 256 };

static void leave_queue(Queues *queues, whole point) {
  queues->next[queues->previous[point]] = queues->next[point];
  queues->previous[queues->next[point]] = queues->previous[point];
}

static void join_queue(Queues *queues, whole point) {
  const whole score = queues->score[point] < SCORES ? queues->score[point] : SCORES - 1, head = queues->count + score;
  queues->previous[point] = queues->previous[head], queues->next[point] = head;
  queues->next[queues->previous[head]] = point, queues->previous[head] = point;
  queues->best = score > queues->best ? score : queues->best;
}

static void change_scores(Queues *queues, const int32_t *first, const int32_t *end, const int32_t *state, int change) {
  for (const int32_t *point = first; point < end; point++)
    if (state[*point] == UNDECIDED) {
      leave_queue(queues, *point);
      queues->score[*point] += change;
      join_queue(queues, *point);
    }
}

/* Ruge and Stueben's choice of coarse points, from the strong couplings and their transpose. work: (3, count + 256) */
void choose_coarse_points(whole count, const int32_t *offsets, const int32_t *needs, const int32_t *other_offsets,
                          const int32_t *serves, int32_t *work, int32_t *state) {
  Queues queues = {work, work + count + SCORES, work + 2 * (count + SCORES), count, 0};
  for (whole head = count; head < count + SCORES; head++)
    queues.next[head] = queues.previous[head] = head;
  for (whole point = 0; point < count; point++) {
    state[point] = UNDECIDED, queues.score[point] = other_offsets[point + 1] - other_offsets[point];
    join_queue(&queues, point);
  }
  /* The point that serves most others is next. Those that are fine already count twice. */
  while (queues.best > 0) {
    const whole point = queues.next[count + queues.best];
    if (point >= count) {
      queues.best--;
      continue;
    }
    leave_queue(&queues, point);
    state[point] = COARSE;
    for (const int32_t *other = serves + other_offsets[point]; other < serves + other_offsets[point + 1]; other++)
      if (state[*other] == UNDECIDED) {
        leave_queue(&queues, *other);
        state[*other] = FINE;
        change_scores(&queues, needs + offsets[*other], needs + offsets[*other + 1], state, 1);
      }
    change_scores(&queues, needs + offsets[point], needs + offsets[point + 1], state, -1);
  }
  int32_t *needed_by = work;
  for (whole point = 0; point < count; point++)
    state[point] = state[point] == COARSE ? COARSE : FINE, needed_by[point] = -1;

  /* Two fine points that are strongly coupled must share a coarse one. */
  for (whole point = 0; point < count; point++) {
    if (state[point] == COARSE)
      continue;
    for (whole k = offsets[point]; k < offsets[point + 1]; k++)
      if (state[needs[k]] == COARSE)
        needed_by[needs[k]] = point;
    for (whole k = offsets[point], added = -1; k < offsets[point + 1] && state[point] == FINE; k++) {
      const whole other = needs[k];
      int shares = state[other] == COARSE;
      for (whole j = offsets[other]; j < offsets[other + 1] && !shares; j++)
        shares = needed_by[needs[j]] == point;
      if (!shares && added < 0)
        added = other, state[other] = COARSE, needed_by[other] = point;
      else if (!shares)
        state[added] = FINE, state[point] = COARSE;
    }
  }
}

/* Change a row's weights, but not their sum, so that they give a linear function the value that the row's equation
   does. `reluctance` keeps the change small where its coarse points nearly lie on a line. x: (points, 2) */
static void fit_linear_functions(whole row, const int32_t *offsets, const int32_t *columns, const double *values,
                                 double diagonal, const int32_t *slot, whole start, const two *x, double reluctance,
                                 double *weights) {
  two misfit = {0}, centre = {0};
  double total = 0, xx = 0, xy = 0, yy = 0;
  for (whole k = offsets[row]; k < offsets[row + 1]; k++) {
    const two way = x[columns[k]] - x[row];
    const double size = reluctance * fabs(values[k]);
    xx += size * way[0] * way[0], xy += size * way[0] * way[1], yy += size * way[1] * way[1];
    misfit -= values[k] / diagonal * way;
    if (slot[columns[k]] >= start)
      misfit -= weights[slot[columns[k]]] * way, centre += fabs(values[k]) * way, total += fabs(values[k]);
  }
  centre /= total;
  for (whole k = offsets[row]; k < offsets[row + 1]; k++)
    if (slot[columns[k]] >= start) {
      const two way = x[columns[k]] - x[row] - centre;
      const double size = fabs(values[k]);
      xx += size * way[0] * way[0], xy += size * way[0] * way[1], yy += size * way[1] * way[1];
    }
  const double determinant = xx * yy - xy * xy;
  if (!(determinant > 1e-8 * xx * yy))
    return;
  const two slope = (two){yy * misfit[0] - xy * misfit[1], xx * misfit[1] - xy * misfit[0]} / determinant;
  for (whole k = offsets[row]; k < offsets[row + 1]; k++)
    if (slot[columns[k]] >= start) {
      const two change = slope * (x[columns[k]] - x[row] - centre);
      weights[slot[columns[k]]] += fabs(values[k]) * (change[0] + change[1]);
    }
}

/* The first `count` rows of the interpolation. A fine point takes from the coarse ones to which it is coupled by at
   least this share. Its other neighbours pass their coupling on to those, in proportion to their own or,
   if they have none, to the fine point's.
   coarse: the column of each point, or -1; slot: all -1 */
void classical_interpolation(whole count, const int32_t *offsets, const int32_t *columns, const double *values,
                             const int32_t *coarse, const double *x, double share, double reluctance, int32_t *slot,
                             int32_t *new_offsets, int32_t *new_columns, double *weights) {
  whole end = new_offsets[0] = 0;
  for (whole row = 0; row < count; new_offsets[++row] = end) {
    const whole start = end;
    if (coarse[row] >= 0) {
      new_columns[end] = coarse[row], weights[end++] = 1;
      continue;
    }
    const double least = share * strongest_coupling(row, offsets, columns, values);
    double diagonal = 0, direct = 0, unshared = 0;
    for (whole k = offsets[row]; k < offsets[row + 1]; k++)
      if (coarse[columns[k]] >= 0 && -values[k] > least)
        slot[columns[k]] = end, new_columns[end] = coarse[columns[k]], weights[end++] = -values[k], direct += values[k];
    if (end == start)
      continue;
    for (whole k = offsets[row]; k < offsets[row + 1]; k++) {
      const whole other = columns[k];
      if (other == row)
        diagonal = values[k];
      if (other == row || slot[other] >= start)
        continue;
      double total = 0;
      for (whole j = offsets[other]; j < offsets[other + 1]; j++)
        total += (slot[columns[j]] >= start) & (values[j] < 0) ? values[j] : 0;
      if (total == 0)
        unshared += values[k];
      else
        for (whole j = offsets[other]; j < offsets[other + 1]; j++)
          if ((slot[columns[j]] >= start) & (values[j] < 0))
            weights[slot[columns[j]]] -= values[k] / total * values[j];
    }
    /* Lumped into the diagonal, these could cancel it. */
    for (whole k = offsets[row]; k < offsets[row + 1]; k++)
      if (slot[columns[k]] >= start) {
        double *weight = weights + slot[columns[k]];
        *weight = (*weight - unshared * values[k] / direct) / diagonal;
      }
    fit_linear_functions(row, offsets, columns, values, diagonal, slot, start, (const two *)x, reluctance, weights);
  }
}
