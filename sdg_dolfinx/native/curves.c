/* Points on curves. */

/* A row of `curves` has a curve's first parameter, its period, whether it is closed, and its first and last panel.
   A row of `panels` has a panel's first parameter, and then the coefficients of x and y, from the constant upward. */
static inline void taylor(const double *curves, const double *panels, whole curve, double t, int order,
                          double (*out)[2]) {
  const double *c = curves + 5 * curve;
  if (c[2] != 0 && !(t >= c[0] && t <= c[0] + c[1]))
    t -= c[1] * rint((t - (c[0] + c[1] / 2)) / c[1]);
  whole low = (whole)c[3], high = (whole)c[4];
  const whole width = 1 + 2 * TERMS;
  /* Most curves have panels of equal length. */
  const double share = (t - c[0]) / c[1];
  if (share >= 0 && share < 1) {
    const whole guess = low + (whole)(share * (high + 1 - low));
    if (guess < high && panels[width * guess] <= t && t < panels[width * (guess + 1)])
      low = high = guess;
  }
  while (low < high) {
    const whole middle = (low + high + 1) / 2;
    if (panels[width * middle] <= t)
      low = middle;
    else
      high = middle - 1;
  }
  const double *panel = panels + width * low, offset = t - panel[0];
  for (int k = 0; k <= order; k++)
    out[k][0] = out[k][1] = 0;
  for (int power = TERMS - 1; power >= 0; power--)
    for (int d = 0; d < 2; d++) {
      for (int k = order; k > 0; k--)
        out[k][d] = out[k][d] * offset + out[k - 1][d];
      out[0][d] = out[0][d] * offset + panel[1 + 2 * power + d];
    }
}

/* out: (order + 1, 2, n) */
void curve_derivatives(const double *curves, const double *panels, whole n, const whole *curve, const double *t,
                       int order, double *out) {
  for (whole i = 0; i < n; i++) {
    double g[MOST][2], factorial = 1;
    if (order <= 1)
      taylor(curves, panels, curve[i], t[i], 1, g);
    else
      taylor(curves, panels, curve[i], t[i], order, g);
    for (int k = 0; k <= order; factorial *= ++k)
      for (int d = 0; d < 2; d++)
        out[(2 * k + d) * n + i] = factorial * g[k][d];
  }
}

/* The point, the tangent, the normal, the speed and the curvature */
static inline void frame_at(const double *curves, const double *panels, whole curve, double t, double *out) {
  double g[3][2];
  taylor(curves, panels, curve, t, 2, g);
  const double speed = sqrt(g[1][0] * g[1][0] + g[1][1] * g[1][1]), tx = g[1][0] / speed, ty = g[1][1] / speed;
  const double row[8] = {g[0][0], g[0][1], tx, ty, ty, -tx, speed, 2 * (tx * g[2][1] - ty * g[2][0]) / (speed * speed)};
  memcpy(out, row, sizeof row);
}

/* out: (8, n) */
void curve_frames(const double *curves, const double *panels, whole n, const whole *curve, const double *t,
                  double *out) {
  for (whole i = 0; i < n; i++) {
    double row[8];
    frame_at(curves, panels, curve[i], t[i], row);
    for (int k = 0; k < 8; k++)
      out[k * n + i] = row[k];
  }
}

/* Of the point (x, y): Newton's method from a guess, with bisection where a step leaves the bracket. */
static inline double foot(const double *curves, const double *panels, whole curve, double x, double y, double now,
                          double low, double high) {
  /* Convergence is quadratic, so the step after one of 1e-9 would be lost in round-off. */
  const double tolerance = 1e-9 * (high - low) + 8 * DBL_EPSILON * fabs(now);
  for (int step = 0; step < 100; step++) {
    double g[3][2];
    taylor(curves, panels, curve, now, 2, g);
    const double dx = g[0][0] - x, dy = g[0][1] - y, metric = g[1][0] * g[1][0] + g[1][1] * g[1][1];
    const double value = dx * g[1][0] + dy * g[1][1], slope = metric + 2 * (dx * g[2][0] + dy * g[2][1]);
    if (value < 0)
      low = now;
    else
      high = now;
    /* The floor keeps steps short and downhill near a centre of curvature. */
    double next = value == 0 ? now : now - value / (slope > 0.05 * metric ? slope : 0.05 * metric);
    if (!((next - low) * (next - high) < 0 || fabs(next - now) <= tolerance))
      next = (low + high) / 2;
    const double moved = fabs(next - now);
    now = next;
    if (!(moved > tolerance))
      break;
  }
  return now;
}

/* The feet of the points x, (2, n), from the guesses t. */
void curve_feet(const double *curves, const double *panels, whole n, const whole *curve, const double *x,
                const double *lows, const double *highs, double *t) {
  for (whole i = 0; i < n; i++)
    t[i] = foot(curves, panels, curve[i], x[i], x[n + i], t[i], lows[i], highs[i]);
}
