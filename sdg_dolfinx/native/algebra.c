/* Small dense matrices, for which a call of BLAS would cost more than the work. bases.c and tables.c use them. */

/* `small_product` for rows of at least one vector, in tiles whose sums stay in registers. */
#define IF_TILE(name, r, v)                                                                                            \
  rows == r ? name##_tile(r, v, columns, depth, a + i * a_row, a_row, a_step, b + j, b_row, adds,                      \
                          out + i * out_row + j, out_row)
#define DEFINE_PRODUCT(name, vector, lanes, attributes)                                                                \
  INLINED void name##_tile(const int rows, const int vectors, whole width, whole depth, const double *a, whole a_row,  \
                           whole a_step, const double *b, whole b_row, int adds, double *out, whole out_row) {         \
    vector sums[6][3];                                                                                                 \
    whole at[3];                                                                                                       \
    for (int v = 0; v < vectors; v++) {                                                                                \
      /* The last vector overlaps the one before it, so that nothing beyond a row is touched. */                       \
      at[v] = v + 1 < vectors ? lanes * v : width - lanes;                                                             \
      for (int r = 0; r < rows; r++)                                                                                   \
        sums[r][v] = (vector){0};                                                                                      \
    }                                                                                                                  \
    for (whole k = 0; k < depth; k++, a += a_step, b += b_row)                                                         \
      for (int r = 0; r < rows; r++)                                                                                   \
        for (int v = 0; v < vectors; v++)                                                                              \
          sums[r][v] += a[r * a_row] * *(const vector *)(b + at[v]);                                                   \
    for (int r = 0; r < rows; r++, out += out_row) {                                                                   \
      for (int v = 0; v < vectors && adds; v++)                                                                        \
        sums[r][v] += *(vector *)(out + at[v]);                                                                        \
      for (int v = 0; v < vectors; v++)                                                                                \
        *(vector *)(out + at[v]) = sums[r][v];                                                                         \
    }                                                                                                                  \
  }                                                                                                                    \
  attributes static void name(whole height, whole width, whole depth, const double *a, whole a_row, whole a_step,      \
                              const double *b, whole b_row, int adds, double *out, whole out_row) {                    \
    for (whole j = 0, columns; j < width; j += columns) {                                                              \
      columns = width - j > 3 * lanes ? 2 * lanes : width - j;                                                         \
      const whole most = columns > 2 * lanes ? 4 : 6;                                                                  \
      for (whole i = 0, rows; i < height; i += rows) {                                                                 \
        /* A tile of one or two rows would wait for its sums. */                                                       \
        const whole rest = height - i;                                                                                 \
        rows = rest <= most ? rest : rest < 2 * most ? (rest + 1) / 2 : most;                                          \
        if (columns > 2 * lanes)                                                                                       \
          IF_TILE(name, 4, 3) : IF_TILE(name, 3, 3) : IF_TILE(name, 2, 3) : IF_TILE(name, 1, 3) : (void)0;             \
        else                                                                                                           \
          IF_TILE(name, 6, 2) : IF_TILE(name, 5, 2) : IF_TILE(name, 4, 2) :                                            \
          IF_TILE(name, 3, 2) : IF_TILE(name, 2, 2) : IF_TILE(name, 1, 2) : (void)0;                                   \
      }                                                                                                                \
    }                                                                                                                  \
  }

DEFINE_PRODUCT(product_by_fours, four, 4, FUSED)
DEFINE_PRODUCT(product_by_eights, eight, 8, EIGHTS)

/* out = a b, or out += a b. Entry (i, k) of a is a[i * a_row + k * a_step]; the rows of the others are contiguous. */
static void small_product(whole height, whole width, whole depth, const double *a, whole a_row, whole a_step,
                          const double *b, whole b_row, int adds, double *out, whole out_row) {
  if (width > 8 && HAS_EIGHTS)
    product_by_eights(height, width, depth, a, a_row, a_step, b, b_row, adds, out, out_row);
  else if (width >= 4)
    product_by_fours(height, width, depth, a, a_row, a_step, b, b_row, adds, out, out_row);
  else
    for (whole i = 0; i < height; i++)
      for (whole j = 0; j < width; j++) {
        double sum = adds ? out[i * out_row + j] : 0;
        for (whole k = 0; k < depth; k++)
          sum += a[i * a_row + k * a_step] * b[k * b_row + j];
        out[i * out_row + j] = sum;
      }
}

INLINED double small_dot(whole n, const double *a, const double *b) {
  double sum = 0;
  whole k = 0;
  if (n >= 4) {
    four low = {0}, high = {0};
    for (; k + 8 <= n; k += 8)
      low += *(const four *)(a + k) * *(const four *)(b + k),
          high += *(const four *)(a + k + 4) * *(const four *)(b + k + 4);
    if (k + 4 <= n)
      low += *(const four *)(a + k) * *(const four *)(b + k), k += 4;
    low += high;
    sum = (low[0] + low[2]) + (low[1] + low[3]);
  }
  for (int rest = 0; rest < 3 && k + rest < n; rest++)
    sum += a[k + rest] * b[k + rest];
  return sum;
}

INLINED void small_transpose(whole height, whole width, const double *a, whole a_row, double *out) {
  for (whole i = 0; i < height; i++)
    for (whole j = 0; j < width; j++)
      out[j * height + i] = a[i * a_row + j];
}

/* The lower triangular root of a Gram matrix whose diagonal is raised just enough; NaN if nothing is enough. */
FUSED
static void small_root(whole size, const double *gram, whole gram_row, double *root) {
  double bump = DBL_EPSILON * sqrt(size);
  for (int attempt = 0; attempt < 8; attempt++, bump *= 4) {
    whole j = 0;
    for (; j < size; j++) {
      double *const row = root + j * size;
      const double diagonal = gram[j * (gram_row + 1)];
      const double pivot = (diagonal + (bump * diagonal + 1e-280)) - small_dot(j, row, row);
      if (!(pivot > 0))
        break;
      const double inverse = 1 / (row[j] = sqrt(pivot));
      for (whole i = j + 1; i < size; i++)
        root[i * size + j] = (gram[i * gram_row + j] - small_dot(j, root + i * size, row)) * inverse, row[i] = 0;
    }
    if (j == size)
      return;
  }
  for (whole e = 0; e < size * size; e++)
    root[e] = NAN;
}

/* The inverse Y of a lower triangular L, such that Y L is the identity to round-off. */
FUSED
static void small_inverse(whole size, const double *lower, double *out, whole out_row) {
  double column[size];
  for (whole j = size; j--;) {
    const double inverse = 1 / lower[j * (size + 1)];
    for (whole i = j + 1; i < size; i++) {
      column[i] = lower[i * size + j];
      out[j * out_row + i] = 0;
    }
    for (whole i = j + 1; i < size; i++)
      out[i * out_row + j] = -small_dot(i - j, out + i * out_row + j + 1, column + j + 1) * inverse;
    out[j * (out_row + 1)] = inverse;
  }
}

/* Of a symmetric, positive semi-definite matrix: the 16th root of the trace of the 16th power. scratch: (2, size²) */
FUSED
static double small_eigenvalue_bound(whole size, const double *matrix, double *scratch) {
  const whole entries = size * size;
  double trace = 0, *power = scratch, *square = scratch + entries;
  for (whole i = 0; i < size; i++)
    trace += matrix[i * (size + 1)];
  for (whole e = 0; e < entries; e++)
    power[e] = matrix[e] / trace;
  for (int step = 0; step < 3; step++) {
    small_product(size, size, size, power, size, 1, power, size, 0, square, size);
    double *const spare = power;
    power = square, square = spare;
  }
  /* Of a matrix that is all round-off, the trace may be negative. */
  return fabs(trace) * sqrt(sqrt(sqrt(sqrt(small_dot(entries, power, power)))));
}

/* Four of n values, from the first. Beyond their end, the last is repeated. */
#define FOUR_POINTS(values, step, first, n)                                                                            \
  ((step) == 1 && (first) + 4 <= (n) ? *(const four *)((values) + (first))                                             \
                                     : (four){(values)[(first) * (step)],                                              \
                                              (values)[((first) + 1 < (n) ? (first) + 1 : (n)-1) * (step)],            \
                                              (values)[((first) + 2 < (n) ? (first) + 2 : (n)-1) * (step)],            \
                                              (values)[((first) + 3 < (n) ? (first) + 3 : (n)-1) * (step)]})

/* Polynomials on the interval, with their derivatives, at four points. They are Legendre's, from the two factors of
   each step of their recurrence; or, if nodal, Lagrange's, from each one's node and leading coefficient. */
INLINED void line_polynomials(whole size, int is_nodal, const double *data, const four *at, four *value, four *slope) {
  const four zero = {0}, s = *at;
  if (is_nodal) {
    for (whole i = 0; i < size; i++) {
      four p = zero + data[2 * i + 1], dp = zero;
      for (whole j = 0; j < size; j++)
        if (j != i)
          dp = dp * (s - data[2 * j]) + p, p *= s - data[2 * j];
      value[i] = p, slope[i] = dp;
    }
    return;
  }
  four p = zero + 1, dp = zero, before = zero, slope_before = zero;
  value[0] = p, slope[0] = dp;
  for (whole i = 1; i < size; i++, data += 2) {
    const four lead = data[0] * (s - 0.5);
    value[i] = lead * p - data[1] * before, slope[i] = lead * dp + (data[0] * p - data[1] * slope_before);
    before = p, slope_before = dp, p = value[i], dp = slope[i];
  }
}
