/* Sparse matrices by rows: offsets, columns in any order, and values. tests/test_sparse_rows.py has each in SciPy. */

/* Row r has the columns `column_table[where[r]]` and the values `value_table[which[r]]`, each of shape (., size).
   If there are `numbers`, the columns are looked up in them. Zeros and negative columns are left out. */
void rows_from_tables(whole count, whole size, const int32_t *where, const int32_t *which, const int32_t *column_table,
                      const int32_t *numbers, const double *value_table, int32_t *offsets, int32_t *columns,
                      double *values) {
  int32_t end = offsets[0] = 0;
  for (whole row = 0; row < count; row++) {
    const int32_t *given = column_table + where[row] * size;
    const double *entries = value_table + which[row] * size;
    for (whole k = 0; k < size; k++) {
      const int32_t column = columns[end] = numbers ? numbers[given[k]] : given[k];
      values[end] = entries[k], end += (column >= 0) & (entries[k] != 0);
    }
    offsets[row + 1] = end;
  }
}

/* For each number that is not negative in a table, (count, size), the last row and column in which it stands. */
void find_in_table(whole count, whole size, const int32_t *table, int32_t *rows, int32_t *columns) {
  for (whole row = 0; row < count; row++)
    for (whole k = 0; k < size; k++)
      if (table[row * size + k] >= 0)
        rows[table[row * size + k]] = row, columns[table[row * size + k]] = k;
}

/* Some rows, or else all, with each column replaced by its new number, or left out if that is negative. If there are
   groups, only entries whose row and column are in the same one remain. */
void take_submatrix(whole count, const int32_t *rows, const int32_t *numbers, const int32_t *groups,
                    const int32_t *offsets, const int32_t *columns, const double *values, int32_t *new_offsets,
                    int32_t *new_columns, double *new_values) {
  whole end = new_offsets[0] = 0;
  for (whole i = 0; i < count; new_offsets[++i] = end)
    for (whole row = rows ? rows[i] : i, k = offsets[row]; k < offsets[row + 1]; k++)
      if (numbers[columns[k]] >= 0 && (!groups || groups[columns[k]] == groups[row]))
        new_columns[end] = numbers[columns[k]], new_values[end++] = values[k];
}

/* Whether a row is the one that stands `back` before it, moved by `shift` columns. */
INLINED int is_moved_row(const int32_t *offsets, const int32_t *columns, const double *values, whole row, whole back,
                         whole shift) {
  const whole start = offsets[row], length = offsets[row + 1] - start, other = offsets[row - back];
  if (offsets[row - back + 1] - other != length)
    return 0;
  for (whole k = 0; k < length; k++)
    if (columns[start + k] != columns[other + k] + shift || values[start + k] != values[other + k])
      return 0;
  return 1;
}

/* The transpose, without the rows that are empty in a second matrix. new_offsets: (width + 2,), zeros */
void transpose_rows(whole count, whole width, const int32_t *offsets, const int32_t *columns, const double *values,
                    const int32_t *second_offsets, int32_t *new_offsets, int32_t *new_columns, double *new_values) {
  for (whole row = 0; row < count; row++)
    if (second_offsets[row] < second_offsets[row + 1])
      for (whole k = offsets[row]; k < offsets[row + 1]; k++)
        new_offsets[columns[k] + 2]++;
  for (whole column = 0; column < width; column++)
    new_offsets[column + 2] += new_offsets[column + 1];
  for (whole row = 0; row < count; row++)
    if (second_offsets[row] < second_offsets[row + 1])
      for (whole k = offsets[row]; k < offsets[row + 1]; k++) {
        const int32_t at = new_offsets[columns[k] + 1]++;
        new_columns[at] = row, new_values[at] = values[k];
      }
}

/* Add a multiple of some entries to a row that is being summed, and return the new end of its columns. */
INLINED whole gather_entries(whole count, const int32_t *given, const double *values, double factor, int32_t row,
                             int32_t *restrict last_row, double *restrict sums, int32_t *restrict columns, whole end) {
  for (whole k = 0; k < count; k++) {
    const int32_t column = columns[end] = given[k];
    end += last_row[column] != row;
    last_row[column] = row;
    sums[column] += factor * values[k];
  }
  return end;
}

enum { LONG_ROW = 16, LONGEST_ROW = 1024 };

/* One row times a matrix, summed as above. Returns -1 if that might not fit into `room` columns. */
INLINED whole gather_rows(whole count, const int32_t *rows, const double *factors, const int32_t *offsets,
                          const int32_t *given, const double *values, int32_t row, int32_t *last_row, double *sums,
                          int32_t *columns, whole end, whole room) {
  double merged[LONGEST_ROW];
  for (whole k = 0; k < count; k++) {
    const whole at = offsets[rows[k]], length = offsets[rows[k] + 1] - at;
    if (end + length >= room)
      return -1;
    if (length < LONG_ROW || length > LONGEST_ROW) {
      end = gather_entries(length, given + at, values + at, factors[k], row, last_row, sums, columns, end);
      continue;
    }
    /* The unknowns of an interface cell have the same columns, so their rows are first summed as dense ones. */
    for (whole j = 0; j < length; j++)
      merged[j] = factors[k] * values[at + j];
    for (; k + 1 < count; k++) {
      const int32_t *other = offsets + rows[k + 1];
      if (other[1] - other[0] != length || memcmp(given + at, given + other[0], 4 * length))
        break;
      for (whole j = 0; j < length; j++)
        merged[j] += factors[k + 1] * values[other[0] + j];
    }
    end = gather_entries(length, given + at, merged, 1, row, last_row, sums, columns, end);
  }
  return end;
}

INLINED void collect_sums(whole count, const int32_t *columns, double *restrict sums, double *restrict values) {
  for (whole k = 0; k < count; k++)
    values[k] = sums[columns[k]], sums[columns[k]] = 0;
}

/* Left times middle, if that is given, times right; plus some entries that are sorted by their rows. It begins at row
   `done[0]`, and stops before one that might not fit into `room` entries. last_row, all -1, and sums, zeros, have an
   entry for each column of right, and then of middle; one_row, one_values: one more than middle has columns */
FUSED
void multiply_sparse(whole count, whole width, const int32_t *left_offsets, const int32_t *left_columns,
                     const double *left_values, const int32_t *middle_offsets, const int32_t *middle_columns,
                     const double *middle_values, const int32_t *right_offsets, const int32_t *right_columns,
                     const double *right_values, whole more, const int32_t *more_rows, const int32_t *more_columns,
                     const double *more_values, int32_t *last_row, double *sums, int32_t *one_row, double *one_values,
                     whole room, whole *done, int32_t *offsets, int32_t *columns, double *values) {
  whole next = 0;
  while (next < more && more_rows[next] < *done)
    next++;
  for (whole row = *done; row < count; *done = ++row) {
    const whole start = offsets[row], first = next;
    const int32_t *rows = left_columns + left_offsets[row];
    const double *factors = left_values + left_offsets[row];
    whole length = left_offsets[row + 1] - left_offsets[row];
    while (next < more && more_rows[next] == row)
      next++;
    if (middle_offsets) {
      length = gather_rows(length, rows, factors, middle_offsets, middle_columns, middle_values, row, last_row + width,
                           sums + width, one_row, 0, INT64_MAX);
      collect_sums(length, rows = one_row, sums + width, one_values);
      factors = one_values;
    }
    if (start + next - first >= room)
      return;
    whole end = gather_entries(next - first, more_columns + first, more_values + first, 1, row, last_row, sums,
                               columns, start);
    if (length == 1 && end == start && start + right_offsets[*rows + 1] - right_offsets[*rows] < room)
      for (whole k = right_offsets[*rows]; k < right_offsets[*rows + 1]; k++)
        columns[end] = right_columns[k], values[end++] = *factors * right_values[k];
    else {
      end = gather_rows(length, rows, factors, right_offsets, right_columns, right_values, row, last_row, sums, columns,
                        end, room);
      if (end < 0)
        return;
      collect_sums(end - start, columns + start, sums, values + start);
    }
    offsets[row + 1] = end;
  }
}

/* Take out the entries in columns from `width` on, with their rows. */
void take_out_columns(whole count, whole width, int32_t *offsets, int32_t *columns, double *values, int32_t *other_rows,
                      int32_t *other_columns, double *other_values) {
  for (int32_t row = 0, k = 0, kept = 0, moved = 0; row < count; row++) {
    for (const int32_t end = offsets[row + 1]; k < end; k++)
      if (columns[k] < width)
        columns[kept] = columns[k], values[kept++] = values[k];
      else
        other_rows[moved] = row, other_columns[moved] = columns[k] - width, other_values[moved++] = values[k];
    offsets[row + 1] = kept;
  }
}

INLINED double row_times(whole start, whole end, const int32_t *columns, const double *values, const double *x) {
  double sum = 0;
  for (whole k = start; k < end; k++)
    sum += values[k] * x[columns[k]];
  return sum;
}

/* y += factor A x; in these rows only, if they are given. */
void add_sparse_product(whole count, const int32_t *rows, const int32_t *offsets, const int32_t *columns,
                        const double *values, double factor, const double *x, double *restrict y) {
  for (whole k = 0; k < count; k++) {
    const whole row = rows ? rows[k] : k;
    y[row] += factor * row_times(offsets[row], offsets[row + 1], columns, values, x);
  }
}

/* y += x A, likewise. */
void add_transposed_product(whole count, const int32_t *rows, const int32_t *offsets, const int32_t *columns,
                            const double *values, const double *x, double *restrict y) {
  for (whole i = 0; i < count; i++)
    for (whole row = rows ? rows[i] : i, k = offsets[row]; k < offsets[row + 1]; k++)
      y[columns[k]] += values[k] * x[row];
}

/* y += factor A x, for a matrix that is given by its entries. */
void add_entry_products(whole count, const int32_t *rows, const int32_t *columns, const double *values, double factor,
                        const double *x, double *y) {
  for (whole k = 0; k < count; k++)
    y[rows[k]] += factor * values[k] * x[columns[k]];
}

/* The sums of absolute values and the diagonal entries of some rows. */
void measure_rows(whole count, const int32_t *rows, const int32_t *offsets, const int32_t *columns,
                  const double *values, double *norms, double *diagonal) {
  for (const int32_t *row = rows; row < rows + count; row++) {
    double norm = 0;
    for (whole k = offsets[*row]; k < offsets[*row + 1]; k++) {
      norm += fabs(values[k]);
      if (columns[k] == *row)
        diagonal[*row] = values[k];
    }
    norms[*row] = norm;
  }
}
