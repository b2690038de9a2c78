/* Sparse matrices from element matrices. An element is a row of a table of unknowns, in which negative ones are none. */

/* List the elements that have a flagged unknown. table: (count, size); found: (count + 1,), how many and then which */
void flagged_elements(whole count, whole size, const int32_t *table, const uint8_t *flags, whole *found) {
  whole *next = found + 1;
  for (whole e = 0; e < count; e++) {
    int any = 0;
    for (const int32_t *unknown = table + e * size; unknown < table + (e + 1) * size; unknown++)
      any |= *unknown >= 0 && flags[*unknown];
    if (any)
      *next++ = e;
  }
  *found = next - found - 1;
}

/* Mark the unknowns at which a run begins: in a run, all belong to the same elements.
   table: (count, size); seen: (unknowns + 2,), which holds only numbers below `number`; begins: (unknowns + 1,) */
void mark_runs(whole count, whole size, const int32_t *table, whole number, int32_t *seen, int32_t *begins) {
  for (const int32_t *row = table; row < table + count * size; row += size, number++) {
    for (whole k = 0; k < size; k++)
      if (row[k] >= 0)
        seen[row[k] + 1] = number;
    for (whole k = 0; k < size; k++)
      if (row[k] >= 0)
        begins[row[k]] |= seen[row[k]] != number, begins[row[k] + 1] |= seen[row[k] + 2] != number;
  }
}

/* List each element's runs by their first unknowns. ends: (count + 1,), with the first one given */
void list_runs(whole count, whole size, const int32_t *table, const int32_t *begins, int32_t *ends, int32_t *runs) {
  for (whole e = 0; e < count; e++) {
    ends[e + 1] = ends[e];
    for (const int32_t *unknown = table + e * size; unknown < table + (e + 1) * size; unknown++)
      if (*unknown >= 0 && begins[*unknown])
        runs[ends[e + 1]++] = *unknown;
  }
}

/* For each of `unknowns`, the elements in which it begins a run. starts: (unknowns + 2,), all zero, of which the last
   is spare */
void list_elements(whole count, whole unknowns, const int32_t *ends, const int32_t *runs, int32_t *starts,
                   int32_t *elements) {
  for (whole k = 0; k < ends[count]; k++)
    starts[runs[k] + 2]++;
  for (whole i = 0; i < unknowns; i++)
    starts[i + 2] += starts[i + 1];
  for (whole e = 0; e < count; e++)
    for (whole k = ends[e]; k < ends[e + 1]; k++)
      elements[starts[runs[k] + 1]++] = e;
}

/* The rows of `count` unknowns: their offsets and their sorted columns.
   ends, runs: of each element; starts, elements: of each unknown that begins a run; seen: (count,), all zero */
void list_columns(whole count, const int32_t *begins, const int32_t *ends, const int32_t *runs, const int32_t *starts,
                  const int32_t *elements, int32_t *seen, int32_t *scratch, whole *offsets, int32_t *columns) {
  for (int32_t row = 0; row < count; row++) {
    if (!begins[row]) {
      const whole length = offsets[row] - offsets[row - 1];
      offsets[row + 1] = offsets[row] + length;
      memcpy(columns + offsets[row], columns + offsets[row - 1], length * sizeof(int32_t));
      continue;
    }
    whole found = 0, end = offsets[row];
    for (whole e = starts[row]; e < starts[row + 1]; e++)
      for (whole k = ends[elements[e]]; k < ends[elements[e] + 1]; k++)
        if (seen[runs[k]] != row + 1) {
          whole at = found++;
          for (; at && scratch[at - 1] > runs[k]; at--)
            scratch[at] = scratch[at - 1];
          scratch[at] = runs[k], seen[runs[k]] = row + 1;
        }
    for (whole k = 0; k < found; k++)
      for (int32_t column = scratch[k]; column == scratch[k] || !begins[column]; column++)
        columns[end++] = column;
    offsets[row + 1] = end;
  }
}

/* Add element matrices to a CSR matrix that has their entries. matrices: (., size, size), of which each element takes
   `which`, or else its own; missing: set if an entry has no place */
WIDE
void add_elements(whole count, whole size, const int32_t *table, const double *matrices, const int32_t *which,
                  const int32_t *begins, const int32_t *offsets, const int32_t *columns, double *values,
                  whole *missing) {
  int32_t order[size], sorted[size], place[size], spans[size + 1];
  for (whole e = 0; e < count; e++) {
    const int32_t *unknowns = table + e * size;
    const double *matrix = matrices + (which ? which[e] : e) * size * size;
    whole present = 0;
    for (whole k = 0; k < size; k++)
      if (unknowns[k] >= 0) {
        whole at = present++;
        for (; at && sorted[at - 1] > unknowns[k]; at--)
          sorted[at] = sorted[at - 1], order[at] = order[at - 1];
        sorted[at] = unknowns[k], order[at] = k;
      }
    /* In a span, the unknowns follow each other both in the element and in the matrix. */
    whole parts = 0;
    for (whole k = 0; k < present; k++)
      if (!k || sorted[k] != sorted[k - 1] + 1 || order[k] != order[k - 1] + 1)
        spans[parts++] = k;
    spans[parts] = present;
    for (whole i = 0; i < present; i++) {
      const int32_t row = sorted[i], *own = columns + offsets[row], length = offsets[row + 1] - offsets[row];
      if (!i || begins[row] || row > sorted[i - 1] + 1)
        for (whole p = 0, at = 0; p < parts; place[p++] = at) {
          const whole more = spans[p + 1] - spans[p] - 1;
          while (at + more < length && own[at] < sorted[spans[p]])
            at++;
          if (at + more >= length || own[at] != sorted[spans[p]] || own[at + more] != own[at] + more) {
            *missing = 1;
            return;
          }
        }
      double *target = values + offsets[row];
      const double *source = matrix + order[i] * size;
      if (parts == present)
        for (whole k = 0; k < present; k++)
          target[place[k]] += source[order[k]];
      else
        for (whole p = 0; p < parts; p++) {
          double *to = target + place[p];
          const double *from = source + order[spans[p]], *end = from + spans[p + 1] - spans[p];
          for (; from + 4 <= end; from += 4, to += 4)
            *(four *)to += *(const four *)from;
          for (int k = 0; k < 3 && from + k < end; k++)
            to[k] += from[k];
        }
    }
  }
}
