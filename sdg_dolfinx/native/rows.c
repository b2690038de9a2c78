/* Sparse matrices by rows: offsets, columns in any order, and values. tests/test_sparse_rows.py has each in SciPy. */

/* Row r has the columns `column_table[where[r]]` and the values `value_table[which[r]]`, each of shape (., size).
   Zeros and negative columns are left out. */
void rows_from_tables(whole count, whole size, const int32_t *where, const int32_t *which, const int32_t *column_table,
                      const double *value_table, int32_t *offsets, int32_t *columns, double *values) {
  int32_t end = offsets[0] = 0;
  for (whole row = 0; row < count; row++) {
    for (whole k = 0; k < size; k++) {
      const int32_t column = columns[end] = column_table[where[row] * size + k];
      const double value = values[end] = value_table[which[row] * size + k];
      end += (column >= 0) & (value != 0);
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

/* Some rows, with each column replaced by its new number, or left out if that is negative. If there are groups, only
   entries whose row and column are in the same one remain. */
void take_submatrix(whole count, const int32_t *rows, const int32_t *numbers, const int32_t *groups,
                    const int32_t *offsets, const int32_t *columns, const double *values, int32_t *new_offsets,
                    int32_t *new_columns, double *new_values) {
  whole end = new_offsets[0] = 0;
  for (whole i = 0; i < count; new_offsets[++i] = end)
    for (whole k = offsets[rows[i]]; k < offsets[rows[i] + 1]; k++)
      if (numbers[columns[k]] >= 0 && (!groups || groups[columns[k]] == groups[rows[i]]))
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

/* Left times right, plus some entries that are sorted by their rows. It begins at row `done[0]`, and stops before one
   that might not fit into `room` entries. last_row: (width,), all -1; sums: (width,), zeros */
FUSED
void multiply_sparse(whole count, const int32_t *left_offsets, const int32_t *left_columns, const double *left_values,
                     const int32_t *right_offsets, const int32_t *right_columns, const double *right_values,
                     whole more, const int32_t *more_rows, const int32_t *more_columns, const double *more_values,
                     int32_t *last_row, double *sums, whole room, whole *done, int32_t *offsets, int32_t *columns,
                     double *values) {
  double merged[LONGEST_ROW];
  whole next = 0;
  while (next < more && more_rows[next] < *done)
    next++;
  for (whole row = *done; row < count; *done = ++row) {
    const whole start = offsets[row], first = next, last = left_offsets[row + 1];
    while (next < more && more_rows[next] == row)
      next++;
    if (start + next - first >= room)
      return;
    whole end = gather_entries(next - first, more_columns + first, more_values + first, 1, row, last_row, sums,
                               columns, start);
    for (whole k = left_offsets[row]; k < last; k++) {
      const whole at = right_offsets[left_columns[k]], length = right_offsets[left_columns[k] + 1] - at;
      if (end + length >= room)
        return;
      if (length < LONG_ROW || length > LONGEST_ROW) {
        end = gather_entries(length, right_columns + at, right_values + at, left_values[k], row, last_row, sums,
                             columns, end);
        continue;
      }
      /* The unknowns of an interface cell have the same columns, so their rows are first summed as dense ones. */
      for (whole j = 0; j < length; j++)
        merged[j] = left_values[k] * right_values[at + j];
      for (; k + 1 < last; k++) {
        const int32_t *other = right_offsets + left_columns[k + 1];
        if (other[1] - other[0] != length || memcmp(right_columns + at, right_columns + other[0], 4 * length))
          break;
        for (whole j = 0; j < length; j++)
          merged[j] += left_values[k + 1] * right_values[other[0] + j];
      }
      end = gather_entries(length, right_columns + at, merged, 1, row, last_row, sums, columns, end);
    }
    for (whole k = start; k < end; k++)
      values[k] = sums[columns[k]], sums[columns[k]] = 0;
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

/* y += x A */
void add_transposed_product(whole count, const int32_t *offsets, const int32_t *columns, const double *values,
                            const double *x, double *restrict y) {
  for (whole row = 0; row < count; row++)
    for (whole k = offsets[row]; k < offsets[row + 1]; k++)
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

/* A matrix, plus that of some cells of a grid. Those have the corners (cells, 4) and the element matrices
   `matrices[kinds]`, (., 4, 4). around: (count, 4), all -1 */
void add_grid_cells(whole count, const int32_t *offsets, const int32_t *columns, const double *values, whole cells,
                    const int32_t *corners, const int32_t *kinds, const double *matrices, int32_t *around,
                    int32_t *new_offsets, int32_t *new_columns, double *new_values) {
  static const int place[4] = {0, 1, 3, 4};
  for (whole cell = 0; cell < cells; cell++)
    for (int i = 0; i < 4; i++)
      around[4 * (whole)corners[4 * cell + i] + i] = cell;
  whole end = new_offsets[0] = 0;
  for (whole row = 0; row < count; row++) {
    int32_t neighbours[9] = {-1, -1, -1, -1, -1, -1, -1, -1, -1};
    double stencil[9] = {0};
    for (int i = 0; i < 4; i++) {
      const whole cell = around[4 * row + i];
      if (cell >= 0)
        for (int j = 0; j < 4; j++) {
          neighbours[4 + place[j] - place[i]] = corners[4 * cell + j];
          stencil[4 + place[j] - place[i]] += matrices[16 * (whole)kinds[cell] + 4 * i + j];
        }
    }
    const whole start = end;
    for (int j = 0; j < 9; j++)
      if (neighbours[j] >= 0)
        new_columns[end] = neighbours[j], new_values[end++] = stencil[j];
    for (whole k = offsets[row], known = end; k < offsets[row + 1]; k++) {
      whole at = start;
      while (at < known && new_columns[at] != columns[k])
        at++;
      if (at < known)
        new_values[at] += values[k];
      else
        new_columns[end] = columns[k], new_values[end++] = values[k];
    }
    new_offsets[row + 1] = end;
  }
}
