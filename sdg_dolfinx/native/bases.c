/* From Gram matrices to orthonormal bases. The first product, and the first function of a basis, are constants. */

enum { BASIS_BLOCK = 12 }; /* of a triangular matrix, whose zeros beyond these blocks are skipped */

/* Integrals of the products p = a_i(eta) b_j(xi) of Legendre polynomials over the sides of some cells, which have the
   lines from starts[side] to starts[side + 1]. lines: xi, the speed, the curvature, the least and the greatest eta, and
   the weights along; boxes: (3, sides), the depth and the ends of xi; nodes, weights: (n,), across;
   roots: (sides, (size² - 1)²), of grad p . grad q without the constant; means: (sides, size²), of p;
   masses: (sides, span, span), of p q for the products `spanning` */
FUSED
void strip_integrals(whole size, const double *legendre, whole sides, const whole *starts, const double **lines,
                     const double *boxes, whole n, const double *nodes, const double *weights, whole span,
                     const whole *spanning, double *roots, double *means, double *masses) {
  enum { PAIRS = MOST * (MOST + 1) / 2, RUN = 16 };
  /* The means need only the first pairs, which have the constant. */
  const whole pairs = size * (size + 1) / 2, of_mass = span ? pairs : size, count = size * size;
  whole pair[MOST][MOST], of_eta[MOST * MOST], of_xi[MOST * MOST];
  for (whole k = 0, p = 0; k < size; k++)
    for (whole i = k; i < size; i++)
      pair[i][k] = pair[k][i] = p++;
  for (whole c = 0; c < count; c++)
    of_eta[c] = c / size, of_xi[c] = c % size;
  for (whole side = 0; side < sides; side++) {
    const double unit = boxes[side], origin = boxes[sides + side], width = boxes[2 * sides + side] - origin;
    double energy[pairs][pairs], mass[pairs][pairs], along[2][RUN][pairs], gram[count][count];
    four across[3][PAIRS][RUN / 4];
    memset(energy, 0, sizeof energy), memset(mass, 0, sizeof mass);
    for (whole first = starts[side], end = starts[side + 1]; first < end; first += RUN) {
      const whole some = end - first < RUN ? end - first : RUN;
      for (whole v = 0; 4 * v < some; v++) {
        four line[6], a[MOST], da[MOST];
        for (int field = 0; field < 6; field++)
          line[field] = FOUR_POINTS(lines[field] + first, 1, 4 * v, some);
        const four depth = line[4] - line[3], area = line[5] * depth * line[1], xi = (line[0] - origin) / width;
        for (whole p = 0; p < pairs; p++)
          across[0][p][v] = across[1][p][v] = across[2][p][v] = (four){0};
        for (whole q = 0; q < n; q++) {
          const four eta = line[3] + depth * nodes[q], stretch = 1 + eta * line[2], r = eta / unit;
          const four weight = area * weights[q] * stretch, rate = line[1] * width * stretch;
          const four by_eta = weight / (unit * unit), by_xi = weight / (rate * rate);
          line_polynomials(size, 0, legendre, &r, a, da);
          for (whole k = 0, p = 0; k < size; k++)
            for (whole i = k; i < size; i++, p++) {
              across[0][p][v] += by_eta * da[k] * da[i];
              across[1][p][v] += by_xi * a[k] * a[i];
              across[2][p][v] += weight * a[k] * a[i];
            }
        }
        line_polynomials(size, 0, legendre, &xi, a, da);
        for (whole k = 0, p = 0; k < size; k++)
          for (whole i = k; i < size; i++, p++) {
            const four values = a[k] * a[i], slopes = da[k] * da[i];
            for (int l = 0; l < 4; l++)
              along[0][4 * v + l][p] = values[l], along[1][4 * v + l][p] = slopes[l];
          }
      }
      for (int d = 0; d < 2; d++)
        small_product(pairs, pairs, some, (double *)across[d], RUN, 1, *along[d], pairs, 1, *energy, pairs);
      small_product(of_mass, of_mass, some, (double *)across[2], RUN, 1, *along[0], pairs, 1, *mass, pairs);
    }
    for (whole c = 0; c < count; c++) {
      const whole *with_eta = pair[of_eta[c]], *with_xi = pair[of_xi[c]];
      *means++ = mass[of_eta[c]][of_xi[c]];
      for (whole d = 0; d <= c; d++)
        gram[c][d] = energy[with_eta[of_eta[d]]][with_xi[of_xi[d]]];
    }
    small_root(count - 1, &gram[1][1], count, roots + side * (count - 1) * (count - 1));
    for (const whole *c = spanning; c < spanning + span; c++)
      for (const whole *d = spanning; d < spanning + span; d++)
        *masses++ = mass[pair[of_eta[*c]][of_eta[*d]]][pair[of_xi[*c]][of_xi[*d]]];
  }
}

/* The lower triangular roots of Gram matrices, (count, size, size), or their inverses. */
void gram_roots(whole count, whole size, whole inverts, const double *grams, double *roots) {
  double root[size * size];
  for (whole m = 0; m < count; m++, grams += size * size, roots += size * size) {
    small_root(size, grams, size, inverts ? root : roots);
    if (inverts)
      small_inverse(size, root, roots, size);
  }
}

/* Add to `out`, or store there, the scalar products of the columns of root.T @ basis. basis: (rest, functions) */
static void energy_by_root(whole functions, whole rest, const double *basis, const double *root, int adds,
                           double *out) {
  double columns[rest * functions];
  for (whole i = 0; i < rest; i += BASIS_BLOCK)
    small_product(rest - i < BASIS_BLOCK ? rest - i : BASIS_BLOCK, functions, rest - i, root + i * (rest + 1), 1, rest,
                  basis + i * functions, functions, 0, columns + i * functions, functions);
  small_product(functions, functions, rest, columns, 1, functions, columns, functions, adds, out, functions);
}

/* The energy matrices and the integrals of bases, (count, functions, products), from those of the products. */
void side_energies(whole count, whole functions, whole products, const double *bases, const double *roots,
                   const double *means, double *energies, double *integrals) {
  const whole rest = products - 1;
  double transposed[products * functions];
  for (whole m = 0; m < count; m++) {
    small_transpose(functions, products, bases + m * functions * products, products, transposed);
    energy_by_root(functions, rest, transposed + functions, roots + m * rest * rest, 0,
                   energies + m * functions * functions);
    small_product(1, functions, products, means + m * products, 0, 1, transposed, functions, 0,
                  integrals + m * functions, 0);
  }
}

/* The lower triangular change that makes all functions of a cell but the first orthonormal, by modified Gram-Schmidt
   against the roots of both sides: a Gram matrix of the functions would square a huge condition number.
   basis: (2, count, count), with these steps between functions and between products; change: (count, count) */
FUSED
static void orthonormal_change(whole count, const double *basis, whole of_function, whole of_product,
                               const double *roots, double *change) {
  const whole size = count - 1, length = (2 * size + 3) / 4 * 4;
  double rows[size][length], lower[size][size], scale[size];
  for (whole i = 0; i < size; i++)
    *(four *)(rows[i] + length - 4) = (four){0};
  for (whole side = 0; side < 2; side++, basis += count * count, roots += size * size)
    for (whole j = 0, width; j < size; j += width) {
      width = size - j < BASIS_BLOCK + 4 ? size - j : BASIS_BLOCK;
      small_product(size, width, size - j, basis + of_function + (j + 1) * of_product, of_function, of_product,
                    roots + j * (size + 1), size, 0, *rows + side * size + j, length);
    }
  /* The square of a high power of a small depth would underflow. */
  for (whole i = 0; i < size; i++) {
    double sums[4] = {0};
    for (whole k = 0; k < length; k += 4)
      for (int l = 0; l < 4; l++)
        sums[l] += fabs(rows[i][k + l]);
    scale[i] = 1 / ((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (whole k = 0; k < length; k += 4)
      *(four *)(rows[i] + k) *= scale[i];
  }
  for (whole j = 0; j < size; j++) {
    const double inverse = 1 / (lower[j][j] = sqrt(small_dot(length, rows[j], rows[j])));
    for (whole i = j + 1; i < size; i++)
      lower[i][j] = small_dot(length, rows[i], rows[j]) * inverse;
    for (whole i = j + 1; i < size; i++) {
      const double share = lower[i][j] * inverse;
      for (whole k = 0; k < length && share != 0; k += 4)
        *(four *)(rows[i] + k) -= share * *(four *)(rows[j] + k);
    }
  }
  small_inverse(size, *lower, change + count + 1, count);
  change[0] = 1;
  for (whole i = 1; i < count; i++) {
    change[i] = change[i * count] = 0;
    for (whole j = 1; j <= i; j++)
      change[i * count + j] *= scale[j - 1];
  }
}

/* The bases of `ContinuousFrenetElement`, from any that begin with 1. starts, out: (cells, 2, count, count) */
FUSED
void joined_bases(whole cells, whole count, const double *starts, const double *roots, double *out) {
  double change[count][count];
  for (whole cell = 0; cell < cells; cell++) {
    orthonormal_change(count, starts, count, 1, roots + 2 * cell * (count - 1) * (count - 1), *change);
    for (whole side = 0; side < 2; side++, starts += count * count, out += count * count) {
      small_product(count, count, count, *change, count, 1, starts, count, 0, out, count);
      for (whole i = 1; i < count; i++)
        for (whole j = 0; j < count; j++)
          out[j] -= out[i * count + j];
    }
  }
}

/* From coefficients of eta^i p_j to those of the products on boxes of some depths; both (count, size, width).
   line: (size + 2, size): the powers on a depth of one, and then the polynomials and their slopes at zero */
FUSED
void products_of_powers(whole count, whole size, whole width, const double *depth, const double *line,
                        const double *powers, double *out) {
  for (whole m = 0; m < count; m++, powers += size * width, out += size * width) {
    double units[MOST] = {1}, scaled[MOST][MOST], found[width];
    for (whole i = 1; i < size; i++)
      units[i] = units[i - 1] * depth[m];
    for (whole k = 0; k < size; k++)
      for (whole i = 0; i < size; i++)
        scaled[k][i] = line[k * size + i] * units[i];
    small_product(size, width, size, *scaled, MOST, 1, powers, width, 0, out, width);
    /* High powers cancel heavily. What that costs must not show in the slope and the value on the curve. */
    for (whole k = 2; k--;) {
      const double *at_curve = line + (size + k) * size, inverse = 1 / at_curve[k];
      small_product(1, width, size, at_curve, 0, 1, out, width, 0, found, 0);
      for (whole j = 0; j < width; j++)
        out[k * width + j] += (powers[k * width + j] * units[k] - found[j]) * inverse;
    }
  }
}

/* The bases of `FrenetElement` and their energies.
   harmonic: (cells, size², size), the extensions of the p_j in powers;
   beta, depth: (cells, 2); line: as above; roots, means: of `strip_integrals`, and the roots are overwritten;
   out: (cells, 2, size², size²); energies: (cells, size², size²) */
FUSED
void frenet_bases(whole cells, whole size, const double *harmonic, const double *beta, const double *depth,
                  const double *diameter, const double *line, double *roots, const double *means, double *out,
                  double *energies) {
  const whole count = size * size, rest = count - 1, entries = count * count;
  /* These have the functions last. */
  double powers[2][count][count], basis[2][count][count], mixed[count][count], change[count][count], moments[count];
  for (whole cell = 0; cell < cells; cell++, beta += 2, depth += 2, roots += 2 * rest * rest, energies += entries) {
    memset(powers, 0, sizeof powers);
    for (whole side = 0; side < 2; side++) {
      const double ratio = (beta[0] < beta[1] ? beta[0] : beta[1]) / beta[side], scale = sqrt(beta[side]);
      for (whole p = 0; p < count; p++) {
        powers[side][p][p] = p < size ? 1 : ratio;
        for (whole f = 0; f < size && p >= size; f++)
          powers[side][p][f] = (1 - ratio) * harmonic[(cell * count + p) * size + f];
      }
      for (whole e = 0; e < rest * rest; e++)
        roots[side * rest * rest + e] *= scale;
    }
    products_of_powers(2, size, size * count, depth, line, **powers, **basis);
    orthonormal_change(count, **basis, 1, count, roots, *mixed);

    double weighted[2 * count];
    for (whole p = 0; p < 2 * count; p++)
      weighted[p] = beta[p >= count] * *means++;
    small_product(1, count, 2 * count, weighted, 0, 1, **basis, count, 0, moments, 0);
    for (whole f = 1; f < count; f++)
      mixed[f][0] = -small_dot(f, &mixed[f][1], moments + 1) / moments[0];
    mixed[0][0] = diameter[cell] / sqrt(moments[0]);
    small_transpose(count, count, *mixed, count, *change);

    for (whole side = 0; side < 2; side++, out += entries) {
      /* Combined as powers of eta, the two sides get the very same trace however much cancels. */
      small_product(count, count, size, *powers[side], count, 1, *change, count, 0, *mixed, count);
      for (whole p = size; p < count; p++)
        for (whole f = p; f < count; f++)
          mixed[p][f] += powers[side][p][p] * change[p][f];
      products_of_powers(1, size, size * count, depth + side, line, *mixed, **basis);
      small_transpose(count, count, **basis, count, out);
      energy_by_root(count, rest, basis[0][1], roots + side * rest * rest, side, energies);
    }
  }
}

/* Bounds on the largest ratio of two quadratic forms. The lower one is a leading block of inside[which[m]], of shape
   (., stride, stride), and the upper one is masses[rows[m]], of shape (., size, size). */
void ratio_bounds(whole count, whole size, whole stride, const double *inside, const whole *which,
                  const double *masses, const whole *rows, double *out) {
  const whole entries = size * size;
  double inverse[entries], transposed[entries], ratio[entries], scratch[2 * entries];
  for (whole m = 0; m < count; m++) {
    if (m == 0 || which[m] != which[m - 1]) {
      small_root(size, inside + which[m] * stride * stride, stride, scratch);
      small_inverse(size, scratch, inverse, size);
      small_transpose(size, size, inverse, size, transposed);
    }
    small_product(size, size, size, inverse, size, 1, masses + rows[m] * entries, size, 0, scratch, size);
    small_product(size, size, size, scratch, size, 1, transposed, size, 0, ratio, size);
    out[m] = small_eigenvalue_bound(size, ratio, scratch);
  }
}

/* The bases of `PieceElement`, from the mass and energy matrices, (count, size, size), of the products `chosen`.
   The energies become those of the bases. out: (count, size, products), and zero */
void piece_bases(whole count, whole size, const whole *chosen, whole products, const double *masses, double *energies,
                 double *out) {
  const whole rest = size - 1;
  double means[size], gram[rest][rest], root[rest * rest], basis[size][size], transposed[size][size];
  for (whole m = 0; m < count; m++, masses += size * size, energies += size * size) {
    const double per_area = 1 / masses[0];
    for (whole i = 0; i < size; i++)
      means[i] = masses[i] * per_area, basis[0][i] = i == 0;
    for (whole i = 1; i < size; i++)
      for (whole j = 1; j <= i; j++)
        gram[i - 1][j - 1] = energies[i * size + j] + masses[i * size + j] * per_area - means[i] * means[j];
    small_root(rest, *gram, rest, root);
    small_inverse(rest, root, &basis[1][1], size);
    for (whole i = 1; i < size; i++) {
      basis[i][0] = -small_dot(i, &basis[i][1], means + 1);
      for (whole j = 0; j <= i; j++)
        basis[0][j] -= basis[i][j];
    }
    small_root(rest, energies + size + 1, size, root);
    small_transpose(size, size, *basis, size, *transposed);
    energy_by_root(size, rest, transposed[1], root, 0, energies);
    for (whole i = 0; i < size; i++, out += products)
      for (whole j = 0; j < size; j++)
        out[chosen[j]] = basis[i][j];
  }
}
