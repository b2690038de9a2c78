/* Points on curves. */

/* A row of `curves` has a curve's first parameter, its period, whether it is closed, and its first and last panel.
   A row of `panels` has a panel's first parameter, and then the coefficients of x and y, from the constant upward. */
INLINED void taylor(const double *curves, const double *panels, whole curve, double t, int order, double (*out)[2]) {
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
  two sums[MOST];
  for (int k = 0; k <= order; k++)
    sums[k] = (two){0};
#pragma GCC unroll 10
  for (int power = TERMS - 1; power >= 0; power--) {
    for (int k = order; k > 0; k--)
      sums[k] = sums[k] * offset + sums[k - 1];
    sums[0] = sums[0] * offset + *(const two *)(panel + 1 + 2 * power);
  }
  for (int k = 0; k <= order; k++)
    out[k][0] = sums[k][0], out[k][1] = sums[k][1];
}

/* out: (order + 1, 2, n) */
void curve_derivatives(const double *curves, const double *panels, whole n, const whole *curve, const double *t,
                       int order, double *out) {
  for (whole i = 0; i < n; i++) {
    double g[MOST][2], factorial = 1;
    if (order <= 1)
      taylor(curves, panels, curve[i], t[i], 1, g);
    else if (order == 2)
      taylor(curves, panels, curve[i], t[i], 2, g);
    else
      taylor(curves, panels, curve[i], t[i], order, g);
    for (int k = 0; k <= order; factorial *= ++k)
      for (int d = 0; d < 2; d++)
        out[(2 * k + d) * n + i] = factorial * g[k][d];
  }
}

/* Positions on arcs and derivatives by s, (arcs, n), which runs from 0 to 1. One with a negative curve is straight.
   t: (2, arcs) and x: (2, 2, arcs), at their ends; out: (order + 1, 2, arcs, n) */
void arc_points(const double *curves, const double *panels, whole arcs, const whole *curve, const double *t,
                const double *x, whole n, const double *s, int order, double *out) {
  for (whole a = 0; a < arcs; a++)
    for (whole i = a * n; i < (a + 1) * n; i++) {
      double g[MOST][2], scale = 1;
      if (curve[a] < 0)
        for (int d = 0; d < 2; d++) {
          const double start = x[2 * d * arcs + a], end = x[(2 * d + 1) * arcs + a];
          for (int k = 0; k <= order; k++)
            g[k][d] = k == 0 ? (1 - s[i]) * start + s[i] * end : k == 1 ? end - start : 0;
        }
      else if (order <= 1)
        taylor(curves, panels, curve[a], (1 - s[i]) * t[a] + s[i] * t[arcs + a], 1, g);
      else
        taylor(curves, panels, curve[a], (1 - s[i]) * t[a] + s[i] * t[arcs + a], order, g);
      for (int k = 0; k <= order; scale *= ++k * (curve[a] < 0 ? 1 : t[arcs + a] - t[a]))
        for (int d = 0; d < 2; d++)
          out[(2 * k + d) * arcs * n + i] = scale * g[k][d];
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

/* The search for the foot of the point (x, y), which lies between low and high. It begins with a guess for t. */
typedef struct {
  whole curve;
  double x, y, t, low, high, tolerance;
} Foot;

enum { FEET = 16 };

/* Newton's method, with bisection where a step leaves the bracket. Up to FEET points take turns, as each step must wait
   for the last one of its own point. */
static void find_feet(const double *curves, const double *panels, whole count, Foot *feet) {
  Foot *active[FEET];
  for (whole k = 0; k < count; k++) {
    active[k] = feet + k;
    /* Convergence is quadratic, so the step after one of 1e-9 would be lost in round-off. */
    feet[k].tolerance = 1e-9 * (feet[k].high - feet[k].low) + 8 * DBL_EPSILON * fabs(feet[k].t);
  }
  for (int step = 0; step < 100 && count; step++) {
    double derivatives[FEET][3][2];
    for (whole k = 0; k < count; k++)
      taylor(curves, panels, active[k]->curve, active[k]->t, 2, derivatives[k]);
    whole going = 0;
    for (whole k = 0; k < count; k++) {
      Foot *f = active[k];
      const double(*g)[2] = derivatives[k], now = f->t;
      const double dx = g[0][0] - f->x, dy = g[0][1] - f->y, metric = g[1][0] * g[1][0] + g[1][1] * g[1][1];
      const double value = dx * g[1][0] + dy * g[1][1], slope = metric + 2 * (dx * g[2][0] + dy * g[2][1]);
      *(value < 0 ? &f->low : &f->high) = now;
      /* The floor keeps steps short and downhill near a centre of curvature. */
      const double next = now - value / (slope > 0.05 * metric ? slope : 0.05 * metric);
      const int is_kept = ((next - f->low) * (next - f->high) < 0) | (fabs(next - now) <= f->tolerance);
      f->t = is_kept ? next : value == 0 ? now : (f->low + f->high) / 2;
      active[going] = f;
      going += fabs(f->t - now) > f->tolerance;
    }
    count = going;
  }
}

/* The feet of the points x, (2, n), from the guesses t. */
void curve_feet(const double *curves, const double *panels, whole n, const whole *curve, const double *x,
                const double *lows, const double *highs, double *t) {
  for (whole first = 0; first < n; first += FEET) {
    const whole end = first + FEET < n ? first + FEET : n;
    Foot feet[FEET];
    for (whole i = first; i < end; i++)
      feet[i - first] = (Foot){curve[i], x[i], x[n + i], t[i], lows[i], highs[i]};
    find_feet(curves, panels, end - first, feet);
    for (whole i = first; i < end; i++)
      t[i] = feet[i - first].t;
  }
}
