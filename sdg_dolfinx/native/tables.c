/* Tables of bases, and their integrals. */

/* The products a_i(r) b_j(s) at some rows of n points, as `TensorTable` passes them.
   shape: the fields up to `gradient_point`; arrays: the others. r and s have these steps from row to row, and
   `per_line` points share each s. gradients: those of r and s, (2, 2, rows or 1, n or 1), and their steps. */
typedef struct {
  whole size, is_nodal, rows, n, per_line, r_row, s_row, gradient_all, gradient_row, gradient_point;
  const double *line, *r, *s, *gradients;
} Products;

static inline Products products_of(const whole *shape, const double **arrays) {
  return (Products){shape[0], shape[1], shape[2],  shape[3],  shape[4],  shape[5],  shape[6],
                    shape[7], shape[8], shape[9], arrays[0], arrays[1], arrays[2], arrays[3]};
}

/* At four points: the factors, and the gradients of r and of s. */
typedef struct {
  four a[MOST], da[MOST], b[MOST], db[MOST], gradients[2][2];
} Factors;

INLINED void factors_at(const Products *t, whole row, whole first, int has_gradients, Factors *out) {
  const double *of_lines = t->s + row * t->s_row;
  const four r = FOUR_POINTS(t->r + row * t->r_row, 1, first, t->n);
  four s;
  if (t->per_line == 1)
    s = FOUR_POINTS(of_lines, 1, first, t->n);
  else
    for (int k = 0; k < 4; k++)
      s[k] = of_lines[(uint32_t)(first + k < t->n ? first + k : first) / (uint32_t)t->per_line];
  line_polynomials(t->size, t->is_nodal, t->line, &r, out->a, out->da);
  line_polynomials(t->size, t->is_nodal, t->line, &s, out->b, out->db);
  for (int k = 0; k < 4 && has_gradients; k++)
    out->gradients[k / 2][k % 2] =
        FOUR_POINTS(t->gradients + k * t->gradient_all + row * t->gradient_row, t->gradient_point, first, t->n);
}

/* The polynomials alone, with their derivatives. out: (2, size, n) */
FUSED
void line_tables(whole size, whole is_nodal, const double *line, whole n, const double *s, double *out) {
  for (whole first = 0; first < n; first += 4) {
    four found[2][MOST];
    const four at = FOUR_POINTS(s, 1, first, n);
    line_polynomials(size, is_nodal, line, &at, found[0], found[1]);
    for (int d = 0; d < 2; d++)
      for (whole i = 0; i < size; i++)
        for (int k = 0; k < 4; k++)
          if (first + k < n)
            out[(d * size + i) * n + first + k] = found[d][i][k];
  }
}

/* The numbers of the products that some functions need, and their coefficients as (used, functions). */
INLINED whole used_products(whole functions, whole products, const double *coefficients, whole *used, double *packed) {
  whole count = 0;
  for (whole p = 0; p < products; p++) {
    uint64_t any = 0;
    for (whole f = 0; f < functions; f++) {
      uint64_t bits;
      memcpy(&bits, coefficients + f * products + p, sizeof bits);
      memcpy(packed + count * functions + f, &bits, sizeof bits);
      any |= bits;
    }
    used[count] = p;
    count += (any << 1) != 0;
  }
  return count;
}

/* The values and the derivatives by x and y, where not NULL, each of shape (rows, n, functions).
   With coefficients, (., functions, size²), each row has the combinations `which`; without, `which` are products. */
FUSED
void tabulate_products(const whole *shape, const double **arrays, whole functions, const double *coefficients,
                       const whole *which, double *values, double *by_x, double *by_y) {
  enum { RUN = 12 };
  const Products t = products_of(shape, arrays);
  const whole products = t.size * t.size;
  double *const outs[3] = {values, by_x, by_y}, packed[coefficients ? products * functions : 1];
  four found[3][MOST * MOST][RUN / 4];
  whole used[MOST * MOST], of_r[MOST * MOST], of_s[MOST * MOST], count = functions;
  for (whole p = 0; p < products; p++)
    of_r[p] = p / t.size, of_s[p] = p % t.size;
  if (!coefficients)
    memcpy(used, which, count * sizeof(whole));
  for (whole row = 0; row < t.rows; row++) {
    if (coefficients && (row == 0 || which[row] != which[row - 1]))
      count = used_products(functions, products, coefficients + which[row] * functions * products, used, packed);
    for (whole first = 0; first < t.n; first += RUN) {
      const whole points = t.n - first < RUN ? t.n - first : RUN;
      for (whole v = 0; 4 * v < points; v++) {
        Factors f;
        factors_at(&t, row, first + 4 * v, by_x || by_y, &f);
        for (whole u = 0; u < count; u++) {
          const whole i = of_r[used[u]], j = of_s[used[u]];
          found[0][u][v] = f.a[i] * f.b[j];
          for (int d = 0; d < 2 && (by_x || by_y); d++)
            found[1 + d][u][v] = f.da[i] * f.b[j] * f.gradients[0][d] + f.a[i] * f.db[j] * f.gradients[1][d];
        }
      }
      for (int d = 0; d < 3; d++) {
        if (!outs[d])
          continue;
        double *out = outs[d] + (row * t.n + first) * functions;
        if (coefficients)
          small_product(points, functions, count, (double *)found[d], 1, RUN, packed, functions, 0, out, functions);
        else
          for (whole q = 0; q < points; q++)
            for (whole u = 0; u < count; u++)
              out[q * count + u] = ((double *)found[d][u])[q];
      }
    }
  }
}

/* Add each row's sums of weights * p * q to masses[target[row]], and those of weights * grad p . grad q to `energies`
   if that is not NULL. Both have the shape (., count, count), for the products `chosen`. weights: (rows, n) */
FUSED
void add_product_grams(const whole *shape, const double **arrays, whole count, const whole *chosen,
                       const double *weights, const whole *target, double *masses, double *energies) {
  const Products t = products_of(shape, arrays);
  const whole pairs = count * (count + 1) / 2;
  four sums[2][pairs], found[count][3];
  whole of_r[count], of_s[count];
  for (whole u = 0; u < count; u++)
    of_r[u] = chosen[u] / t.size, of_s[u] = chosen[u] % t.size;
  memset(sums, 0, sizeof sums);
  for (whole row = 0; row < t.rows; row++) {
    for (whole first = 0; first < t.n; first += 4) {
      const four is_point = {1, first + 1 < t.n, first + 2 < t.n, first + 3 < t.n};
      const four weight = FOUR_POINTS(weights + row * t.n, 1, first, t.n) * is_point;
      four *mass = sums[0], *energy = sums[1];
      Factors f;
      factors_at(&t, row, first, energies != NULL, &f);
      for (whole u = 0; u < count; u++) {
        const whole i = of_r[u], j = of_s[u];
        const four value = weight * (found[u][0] = f.a[i] * f.b[j]);
        if (!energies) {
          for (whole v = 0; v <= u; v++)
            *mass++ += value * found[v][0];
          continue;
        }
        const four by_r = f.da[i] * f.b[j], by_s = f.a[i] * f.db[j];
        const four by_x = weight * (found[u][1] = by_r * f.gradients[0][0] + by_s * f.gradients[1][0]);
        const four by_y = weight * (found[u][2] = by_r * f.gradients[0][1] + by_s * f.gradients[1][1]);
        for (whole v = 0; v <= u; v++, energy++)
          *mass++ += value * found[v][0], *energy = *energy + by_x * found[v][1] + by_y * found[v][2];
      }
    }
    if (row + 1 < t.rows && target[row + 1] == target[row])
      continue;
    for (int kind = 0; kind < (energies ? 2 : 1); kind++) {
      double *out = (kind ? energies : masses) + target[row] * count * count;
      four *sum = sums[kind];
      for (whole u = 0; u < count; u++)
        for (whole v = 0; v <= u; v++, *sum++ = (four){0})
          out[v * count + u] = out[u * count + v] += ((*sum)[0] + (*sum)[1]) + ((*sum)[2] + (*sum)[3]);
    }
  }
}

/* One function in each row, or its derivative if the direction is 0 or 1.
   coefficients: (rows, size²); out: (rows, n) */
FUSED
void evaluate_products(const whole *shape, const double **arrays, const double *coefficients, whole direction,
                       double *out) {
  const Products t = products_of(shape, arrays);
  for (whole row = 0; row < t.rows; row++)
    for (whole first = 0; first < t.n; first += 4) {
      Factors f;
      factors_at(&t, row, first, direction >= 0, &f);
      const double *factor = coefficients + row * t.size * t.size;
      four sum = {0}, by_s = {0};
      for (whole i = 0; i < t.size; i++) {
        four along = {0}, slope = {0};
        for (whole j = 0; j < t.size; j++, factor++)
          along += *factor * f.b[j], slope += *factor * f.db[j];
        sum += along * (direction < 0 ? f.a[i] : f.da[i]), by_s += slope * f.a[i];
      }
      if (direction >= 0)
        sum = sum * f.gradients[0][direction] + by_s * f.gradients[1][direction];
      for (int k = 0; k < 4; k++)
        if (first + k < t.n)
          out[row * t.n + first + k] = sum[k];
    }
}

/* The sums of the products times some weights, (rows, n), one direction after the other. out: (rows, size²) */
FUSED
void product_moments(const whole *shape, const double **arrays, const double *weights, double *out) {
  const Products t = products_of(shape, arrays);
  const whole lines = t.n / t.per_line;
  for (whole row = 0; row < t.rows; row++) {
    four sums[MOST * MOST];
    memset(sums, 0, t.size * t.size * sizeof(four));
    for (whole first = 0; first < lines; first += 4) {
      four across[MOST], value[MOST], slope[MOST];
      const four is_line = {1, first + 1 < lines, first + 2 < lines, first + 3 < lines};
      for (whole q = 0; q < t.per_line; q++) {
        const four r = FOUR_POINTS(t.r + row * t.r_row + q, t.per_line, first, lines);
        const four weight = FOUR_POINTS(weights + row * t.n + q, t.per_line, first, lines) * is_line;
        line_polynomials(t.size, t.is_nodal, t.line, &r, value, slope);
        for (whole i = 0; i < t.size; i++)
          across[i] = q ? across[i] + weight * value[i] : weight * value[i];
      }
      const four s = FOUR_POINTS(t.s + row * t.s_row, 1, first, lines);
      line_polynomials(t.size, t.is_nodal, t.line, &s, value, slope);
      for (whole i = 0; i < t.size; i++)
        for (whole j = 0; j < t.size; j++)
          sums[i * t.size + j] += across[i] * value[j];
    }
    for (whole p = 0; p < t.size * t.size; p++)
      *out++ = (sums[p][0] + sums[p][1]) + (sums[p][2] + sums[p][3]);
  }
}

/* out[row] = matrices[which[row]] @ vectors[row]; matrices: (., height, width) */
FUSED
void multiply_columns(whole rows, whole height, whole width, const double *matrices, const whole *which,
                      const double *vectors, double *out) {
  for (whole row = 0; row < rows; row++)
    for (whole i = 0; i < height; i++)
      *out++ = small_dot(width, matrices + (which[row] * height + i) * width, vectors + row * width);
}

/* A table, (rows or 1, n, size), times a factor, (rows or 1, n or 1); and the steps of both. */
typedef struct {
  const double *table, *factor;
  whole table_row, factor_row, factor_point;
} Scaled;

/* The sum of some, at some points of a row. out: (count, size) */
INLINED void sum_of_scaled(const whole terms, const Scaled *scaled, whole size, whole row, whole first, whole count,
                           double *out) {
  for (whole q = first; q < first + count; q++, out += size) {
    const double *line[terms];
    double factor[terms];
    for (whole t = 0; t < terms; t++) {
      line[t] = scaled[t].table + row * scaled[t].table_row + q * size;
      factor[t] = scaled[t].factor[row * scaled[t].factor_row + q * scaled[t].factor_point];
    }
    if (size < 4)
      for (whole j = 0; j < size; j++) {
        out[j] = 0;
        for (whole t = 0; t < terms; t++)
          out[j] += factor[t] * line[t][j];
      }
    else
      for (whole next = 0; next < size; next += 4) {
        const whole j = next + 4 < size ? next : size - 4;
        four sum = factor[0] * *(const four *)(line[0] + j);
        for (whole t = 1; t < terms; t++)
          sum += factor[t] * *(const four *)(line[t] + j);
        *(four *)(out + j) = sum;
      }
  }
}

/* For the rows from `begin` to `end`, add to blocks of out[target[row]], (., height, width), sums over the points of
   left.T @ right. Each is a sum of scaled tables, of which `arrays` has two entries for each and `steps` three.
   pairs: (count, 6): the first row and column of the block, its height and width, and the numbers of terms. Those of
   one block are adjacent. If `out` is new, it begins with the target of the first row, and each target has one run. */
FUSED
void add_term_products(whole begin, whole end, const whole *target, whole is_new, whole n, whole count,
                       const whole *pairs, whole terms, const double **arrays, const whole *steps, whole height,
                       whole width, double *out) {
  enum { PANEL = 48 };
  double left[PANEL * height], right[PANEL * width], *const panels[2] = {left, right};
  Scaled all[terms + 1];
  for (whole t = 0; t < terms; t++)
    all[t] = (Scaled){arrays[2 * t], arrays[2 * t + 1], steps[3 * t], steps[3 * t + 1], steps[3 * t + 2]};
  for (whole row = begin; row < end; row++) {
    const Scaled *scaled = all;
    double *const matrix = out + (target[row] - (is_new ? target[begin] : 0)) * height * width;
    whole depth = 0;
    if (is_new && (row == begin || target[row] != target[row - 1]))
      memset(matrix, 0, height * width * sizeof(double));
    for (const whole *pair = pairs, *last = pairs + 6 * count; pair < last; scaled += pair[4] + pair[5], pair += 6)
      for (whole first = 0; first < n; first += PANEL) {
        const whole points = n - first < PANEL ? n - first : PANEL;
        for (int side = 0; side < 2; side++) {
          const whole size = pair[2 + side], some = pair[4 + side];
#define SUM(terms) sum_of_scaled(terms, scaled + side * pair[4], size, row, first, points, panels[side] + depth * size)
          some == 1 ? SUM(1) : some == 2 ? SUM(2) : some == 3 ? SUM(3) : SUM(some);
#undef SUM
        }
        depth += points;
        if (depth + n > PANEL || pair + 6 == last || memcmp(pair, pair + 6, 4 * sizeof(whole))) {
          double *block = matrix + pair[0] * width + pair[1];
          small_product(pair[2], pair[3], depth, left, 1, pair[2], right, pair[3], 1, block, width);
          depth = 0;
        }
      }
  }
}

/* For each run of rows, a bound on the largest eigenvalue of the matrix of the sums of w w, where w is the derivative
   of any function but the first along a vector. by_x, by_y: (rows, n, functions); vectors: (2, rows, n);
   starts: (count + 1,); scratch: (longest run * n, 2 * functions) and (3, functions²) */
FUSED
void flux_bounds(whole count, const whole *starts, whole n, whole functions, const double *by_x, const double *by_y,
                 const double *vectors, double *scratch, double *out) {
  const whole all = starts[count] * n, size = functions - 1;
  for (whole run = 0; run < count; run++) {
    const whole first = starts[run] * n, points = starts[run + 1] * n - first;
    double *fluxes = scratch, *transposed = fluxes + points * size, *gram = transposed + points * size;
    for (whole q = first; q < first + points; q++)
      for (whole j = 1; j < functions; j++)
        *fluxes++ = by_x[q * functions + j] * vectors[q] + by_y[q * functions + j] * vectors[all + q];
    /* Both products of a matrix and its transpose have the same eigenvalues. */
    if (points < size) {
      small_transpose(points, size, scratch, size, transposed);
      small_product(points, points, size, scratch, size, 1, transposed, points, 0, gram, points);
    } else
      small_product(size, size, points, scratch, 1, size, scratch, size, 0, gram, size);
    out[run] = small_eigenvalue_bound(points < size ? points : size, gram, gram + size * size);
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
