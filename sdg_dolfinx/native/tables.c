/* Tables of bases, and their integrals. */

/* As combine_products, one direction after the other. That pays where no table of all products would be used again. */
INLINED void combine_by_lines(const whole size, whole rows, whole n, whole lines, const double *a, const double *b,
                              const double *p, const double *q, whole functions, const double *coefficients,
                              const whole *which, double *out) {
  const whole per_line = n / lines, a_step = rows * n, b_step = rows * lines;
  for (whole r = 0; r < rows; r++)
    for (whole f = 0; f < functions; f++)
      for (whole line = r * lines; line < (r + 1) * lines; line++) {
        const double *factor = coefficients + (which[r] * functions + f) * size * size;
        two sums[MOST];
        for (whole i = 0; i < size; i++) {
          sums[i] = (two){0};
          for (whole j = 0; j < size; j++)
            sums[i] += *factor++ * (two){b[j * b_step + line], p ? b[(size + j) * b_step + line] : 0};
        }
        for (whole at = line * per_line; at < (line + 1) * per_line; at++) {
          two sum = {0};
          for (whole i = 0; i < size; i++)
            sum += sums[i] * (two){a[((p ? size : 0) + i) * a_step + at], a[i * a_step + at]};
          *out++ = p ? sum[0] * p[at] + sum[1] * q[at] : sum[0];
        }
      }
}

/* Combinations of the products a_i b_j, or of their derivatives a_i' b_j p + a_i b_j' q if p is given.
   a: (2, size, rows, n); b: (2, size, rows, lines), with n / lines points in a row on each line; p, q: (rows, n);
   coefficients: (·, functions, size²), of which each row takes `which`; out: (rows, functions, n) */
FUSED
void combine_products(whole size, whole rows, whole n, whole lines, const double *a, const double *b, const double *p,
                      const double *q, whole functions, const double *coefficients, const whole *which, double *out) {
  enum { RUN = 32 };
  const whole per_line = n / lines, a_step = rows * n, b_step = rows * lines;
  if (n == 1 || (functions == 1 && size <= 5)) {
    /* With a constant size, the sums stay in registers. */
#define BY_LINES(size) combine_by_lines(size, rows, n, lines, a, b, p, q, functions, coefficients, which, out)
#define FOR(constant) size == constant ? BY_LINES(constant)
    FOR(2) : FOR(3) : FOR(4) : FOR(5) : BY_LINES(size);
    return;
  }
  /* What lies beyond a run's points stays finite, and is never used. */
  double across[2][RUN] = {{0}}, along[2][MOST][RUN] = {{{0}}}, products[MOST * MOST][RUN];
  for (whole r = 0; r < rows; r++)
    for (whole first = 0; first < n; first += RUN) {
      const whole count = n - first < RUN ? n - first : RUN, padded = (count + 7) / 8 * 8, at = r * n + first;
      for (whole k = 0, line = r * lines + first / per_line, rest = per_line - first % per_line; k < count; k++) {
        for (whole j = 0; j < size; j++) {
          along[0][j][k] = b[j * b_step + line] * (p ? p[at + k] : 1);
          along[1][j][k] = p ? b[(size + j) * b_step + line] * q[at + k] : 0;
        }
        if (!--rest)
          line++, rest = per_line;
      }
      for (whole i = 0; i < size; i++) {
        const double *value = a + i * a_step + at, *lead = p ? value + size * a_step : value;
        memcpy(across[0], lead, count * sizeof(double));
        memcpy(across[1], value, count * sizeof(double));
        for (whole j = 0; j < size; j++)
          for (whole k = 0; k < padded; k += 4)
            *(four *)(products[i * size + j] + k) = *(four *)(across[0] + k) * *(four *)(along[0][j] + k) +
                                                    *(four *)(across[1] + k) * *(four *)(along[1][j] + k);
      }
      for (whole f = 0; f < functions; f += 4) {
        const whole some = functions - f < 4 ? functions - f : 4;
        const double *factors[4];
        for (int g = 0; g < 4; g++)
          factors[g] = coefficients + (which[r] * functions + f + (g < some ? g : 0)) * size * size;
        whole used[MOST * MOST], nonzero = 0;
        for (whole d = 0; d < size * size; d++) {
          used[nonzero] = d;
          nonzero += (factors[0][d] != 0) | (factors[1][d] != 0) | (factors[2][d] != 0) | (factors[3][d] != 0);
        }
        double found[4][RUN];
        for (whole start = 0; start < padded; start += 8) {
          four sums[4][2] = {{{0}}};
          for (whole u = 0; u < nonzero; u++) {
            const four *product = (const four *)(products[used[u]] + start);
            for (int g = 0; g < 4; g++)
              for (int k = 0; k < 2; k++)
                sums[g][k] += factors[g][used[u]] * product[k];
          }
          for (int g = 0; g < 4; g++)
            for (int k = 0; k < 2; k++)
              ((four *)(found[g] + start))[k] = sums[g][k];
        }
        for (whole g = 0; g < some; g++)
          memcpy(out + (r * functions + f + g) * n + first, found[g], count * sizeof(double));
      }
    }
}

/* Add the integrals of grad p . grad q and of p, over some strips, for the products p = a_i(eta) b_j(xi).
   a: (2, size, rows, lines, n) and b: (2, size, rows, lines), with their derivatives; weights: (3, rows, lines, n), of
   a' a' b b, of a a b' b' and of a b; target: (rows,), in runs; grams: (., size², size²); means: (., size²) */
FUSED
void add_strip_integrals(whole size, whole rows, whole lines, whole n, const double *a, const double *b,
                         const double *weights, const whole *target, double *grams, double *means) {
  enum { PAIRS = (MOST * (MOST + 1) / 2 + 3) / 4 * 4 };
  const whole count = rows * lines, pairs = size * (size + 1) / 2, products = size * size;
  double sums[PAIRS][PAIRS], across[2][PAIRS], along[2][PAIRS] = {{0}};
  whole pair[MOST][MOST];
  for (whole i = 0, p = 0; i < size; i++)
    for (whole k = 0; k <= i; k++)
      pair[i][k] = pair[k][i] = p++;
  for (whole row = 0; row < rows; row++) {
    if (row == 0 || target[row] != target[row - 1])
      for (whole p = 0; p < pairs; p++)
        memset(sums[p], 0, (pairs + 3) / 4 * sizeof(four));
    for (whole line = row * lines; line < (row + 1) * lines; line++) {
      const double *w = weights + line * n, *value = a + line * n, *slope = value + size * count * n;
      for (whole i = 0, p = 0; i < size; i++) {
        double mean = 0;
        for (whole q = 0; q < n; q++)
          mean += w[2 * count * n + q] * value[i * count * n + q];
        for (whole j = 0; j < size; j++)
          means[target[row] * products + i * size + j] += mean * b[j * count + line];
        for (whole k = 0; k <= i; k++, p++) {
          double first = 0, second = 0;
          for (whole q = 0; q < n; q++) {
            first += w[q] * slope[i * count * n + q] * slope[k * count * n + q];
            second += w[count * n + q] * value[i * count * n + q] * value[k * count * n + q];
          }
          across[0][p] = first, across[1][p] = second;
          for (int d = 0; d < 2; d++)
            along[d][p] = b[(d * size + i) * count + line] * b[(d * size + k) * count + line];
        }
      }
      for (whole p = 0; p < pairs; p++)
        for (whole q = 0; q < pairs; q += 4)
          *(four *)(sums[p] + q) += across[0][p] * *(four *)(along[0] + q) + across[1][p] * *(four *)(along[1] + q);
    }
    if (row + 1 == rows || target[row] != target[row + 1]) {
      double *gram = grams + target[row] * products * products;
      for (whole i = 0; i < size; i++)
        for (whole j = 0; j < size; j++)
          for (whole k = 0; k < size; k++)
            for (whole l = 0; l < size; l++)
              *gram++ += sums[pair[i][k]][pair[j][l]];
    }
  }
}

/* For symmetric, positive semi-definite matrices, (count, size, size): the 16th root of the trace of the 16th power.
   scratch: (2, size, size) */
FUSED
void eigenvalue_bounds(whole count, whole size, const double *matrices, double *scratch, double *out) {
  const whole entries = size * size;
  for (whole m = 0; m < count; m++) {
    double trace = 0, sum = 0, *power = scratch, *square = scratch + entries;
    for (whole i = 0; i < size; i++)
      trace += matrices[m * entries + i * (size + 1)];
    for (whole e = 0; e < entries; e++)
      power[e] = matrices[m * entries + e] / trace;
    for (int step = 0; step < 3; step++) {
      for (whole i = 0; i < size; i++)
        for (whole j = 0; j <= i; j++) {
          four sums = {0};
          whole k = 0;
          for (; k + 4 <= size; k += 4)
            sums += *(four *)(power + i * size + k) * *(four *)(power + j * size + k);
          double product = (sums[0] + sums[1]) + (sums[2] + sums[3]);
          for (; k < size; k++)
            product += power[i * size + k] * power[j * size + k];
          square[i * size + j] = square[j * size + i] = product;
        }
      double *const spare = power;
      power = square, square = spare;
    }
    for (whole e = 0; e < entries; e++)
      sum += power[e] * power[e];
    /* Of a matrix that is all round-off, the trace may be negative. */
    out[m] = fabs(trace) * sqrt(sqrt(sqrt(sqrt(sum))));
  }
}

enum { PANEL = 48 };

/* out[i, :] += sum over k of left[k][i * step] * right[k, :], for `count` rows. right: (depth, padded) */
FUSED
static void add_panel(whole depth, const double **left, whole step, whole count, const double *right, whole padded,
                      whole width, double *out) {
  for (whole i = 0; i < count; i += 4) {
    const whole rows = count - i < 4 ? count - i : 4;
    whole at[4];
    for (int r = 0; r < 4; r++)
      at[r] = (i + (r < rows ? r : 0)) * step;
    for (whole j = 0; j < width; j += 8) {
      four sums[4][2] = {{{0}}};
      for (whole k = 0; k < depth; k++) {
        const four low = *(const four *)(right + k * padded + j), high = *(const four *)(right + k * padded + j + 4);
        for (int r = 0; r < 4; r++) {
          sums[r][0] += left[k][at[r]] * low;
          sums[r][1] += left[k][at[r]] * high;
        }
      }
      for (int r = 0; r < 4; r++) {
        double *row = out + (i + r) * width + j;
        if (r < rows && j + 8 <= width) {
          *(four *)row += sums[r][0];
          *(four *)(row + 4) += sums[r][1];
        } else if (r < rows) {
          const four copy[2] = {sums[r][0], sums[r][1]};
          for (whole c = 0; c < width - j; c++)
            row[c] += ((const double *)copy)[c];
        }
      }
    }
  }
}

/* For each term and row, add left * factor * weights @ right.T to a block of out[target[row]].
   A term has three `arrays`: left and right, (rows or 1, size, n), and the factor, (rows, n). Its `shapes` are the
   first row, the size and the step from row to row of left, and the same of right. Terms with one left are adjacent.
   out: (., height, width) */
FUSED
void add_term_products(whole rows, whole n, const double *weights, const whole *target, whole terms,
                       const double **arrays, const whole *shapes, whole height, whole width, double *out) {
  const whole padded = (width + 7) / 8 * 8;
  double scratch[PANEL * padded];
  const double *left[PANEL];
  for (whole row = 0; row < rows; row++)
    for (whole term = 0, depth = 0, end; term < terms; term = end) {
      const whole *shape = shapes + 6 * term;
      for (end = term + 1; end < terms && arrays[3 * end] == arrays[3 * term] && shapes[6 * end] == shape[0];)
        end++;
      for (whole first = 0; first < n; first += PANEL) {
        const whole count = n - first < PANEL ? n - first : PANEL, at = row * n + first;
        double *panel = scratch + depth * padded;
        memset(panel, 0, count * padded * sizeof(double));
        for (whole t = term; t < end; t++) {
          const whole *of_right = shapes + 6 * t + 3;
          const double *right = arrays[3 * t + 1] + row * of_right[2] + first;
          for (whole q = 0; q < count; q++) {
            const double factor = arrays[3 * t + 2][at + q] * weights[at + q];
            double *line = panel + q * padded + of_right[0];
            for (whole j = 0; j < of_right[1]; j++)
              line[j] += factor * right[j * n + q];
          }
        }
        for (whole q = 0; q < count; q++)
          left[depth++] = arrays[3 * term] + row * shape[2] + first + q;
        if (depth + n > PANEL || end == terms || shapes[6 * end] != shape[0] || shapes[6 * end + 1] != shape[1]) {
          add_panel(depth, left, n, shape[1], scratch, padded, width, out + (target[row] * height + shape[0]) * width);
          depth = 0;
        }
      }
    }
}

/* The hats of a cell's corners, each weighted by (near + far) / (near + far * ratio) and then scaled to sum to one:
   the sums of their gradients times those of the products a_i(r) b_j(s), and of their values.
   hats: (4, 4), the factors of 1, X, Y and XY at each corner; far, ratio: (rows, 4); a, b: as in combine_products;
   fields: each (2, rows, n): X and Y; the gradients of X, Y, r, s and near; near and the weights;
   out: (rows, size² + 1, 4) */
FUSED
void bent_hat_moments(whole size, whole rows, whole n, whole lines, const double *a, const double *b,
                      const double *hats, const double *far, const double *ratio, const double **fields, double *out) {
  const whole all = rows * n, per_line = n / lines, count = rows * lines;
  const four *h = (const four *)hats;
  for (whole line = 0; line < count; line++) {
    const whole row = line / lines;
    const four beyond = ((const four *)far)[row], stretched = beyond * ((const four *)ratio)[row];
    four *to = (four *)out + row * (size * size + 1), by_r[MOST], by_s[MOST];
    for (whole i = 0; i < size; i++)
      by_r[i] = by_s[i] = (four){0};
    for (whole at = line * per_line; at < (line + 1) * per_line; at++) {
      const double x = fields[0][at], y = fields[0][all + at], near = fields[6][at], weight = fields[6][all + at];
      const four inverse = 1 / (near + stretched), mean = (near + beyond) * inverse;
      const four by_y = h[2] + h[3] * x, hat = h[0] + h[1] * x + by_y * y, bent = hat * mean;
      const double scale = 1 / (bent[0] + bent[1] + bent[2] + bent[3]);
      four along_r = {0}, along_s = {0};
      for (whole k = at; k < 2 * all; k += all) {
        four slope = ((h[1] + h[3] * y) * fields[1][k] + by_y * fields[2][k]) * mean;
        slope += hat * (1 - mean) * inverse * fields[5][k];
        slope = (slope - bent * (scale * (slope[0] + slope[1] + slope[2] + slope[3]))) * (scale * weight);
        along_r += slope * fields[3][k], along_s += slope * fields[4][k];
      }
      to[size * size] += bent * (scale * weight);
      for (whole i = 0; i < size; i++)
        by_r[i] += along_r * a[(size + i) * all + at], by_s[i] += along_s * a[i * all + at];
    }
    for (whole i = 0; i < size; i++)
      for (whole j = 0; j < size; j++)
        to[i * size + j] += by_r[i] * b[j * count + line] + by_s[i] * b[(size + j) * count + line];
  }
}
