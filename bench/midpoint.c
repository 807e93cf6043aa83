// post-midpoint in scalar C, for the catalogue's SDEs at their usual parameters, and for a torus.
// Each g_i depends on x_i alone, which spares the signs. There are no safeguards.
#define _GNU_SOURCE
#include <math.h>
#include <stdint.h>

#include "noise.h"

#if PROBLEM == 1  // shear-flow
#define D 2
static inline void drift(const double* x, double* f) { f[0] = -x[0] + 2 * x[1], f[1] = -x[1]; }
static inline double phi(const double* x) { return x[0] * x[0]; }

#elif PROBLEM == 2  // active-particle
#define D 3
static inline void drift(const double* x, double* f) {
  double s, c;
  sincos(x[2], &s, &c);
  f[0] = -x[0] + 3 * c, f[1] = -x[1] + 3 * s, f[2] = 0;
}
static inline double phi(const double* x) { return x[0] * x[0] + x[1] * x[1]; }

#elif PROBLEM == 3  // logistic-growth
#define D 1
#define VARIES
static inline void drift(const double* x, double* f) { f[0] = x[0] * (1 - x[0]); }
static inline double g(double x) { return .5 * x; }
static inline double phi(const double* x) { return x[0]; }

#elif PROBLEM == 4  // cox-ingersoll-ross
#define D 1
#define VARIES
static inline void drift(const double* x, double* f) { f[0] = 2 * (1 - x[0]); }
static inline double g(double x) { return .5 * sqrt(x); }
static inline double phi(const double* x) { return (x[0] - 1) * (x[0] - 1); }

#elif PROBLEM == 5  // wall-particle
#define D 1
#define VARIES
static inline void drift(const double* x, double* f) {
  double r = 1 / (1 + x[0]);
  f[0] = r * r - x[0] * r * (.5 - 4 * exp(-x[0]));
}
static inline double g(double x) { return sqrt(2 * x / (1 + x)); }
static inline double phi(const double* x) { return x[0]; }

#else  // The torus of tests/torus.py.
#define D 2
static inline void drift(const double* x, double* f) {
  double s, c, both = cos(x[0] + x[1]) / 2;
  sincos(x[0], &s, &c);
  f[0] = s - both + 1 + sin(x[1]), f[1] = c - both;
}
static inline double phi(const double* x) { return cos(x[0]) + sin(x[0] + x[1]); }
#endif

#ifdef VARIES  // Each of these has a wall at 0.
static inline double inside(double x) { return fabs(x); }

static inline double increment(double x, double q, double h) {
  double at = g(x), J = at * (q * q - h) / 2, move = at * sqrt(h / 2);
  return (g(inside(x + J)) - g(inside(x - J)) + (g(inside(x + move)) + g(inside(x - move))) * q) / 2;
}
#else
static inline double inside(double x) { return x; }
static inline double increment(double x, double q, double h) { return M_SQRT2 * q; }
#endif

// The mean of phi over one trajectory.
double run(const double* x0, double h, long burn, long steps, uint64_t seed) {
  double x[D], y[D], bar[D], f[D], sum = 0, s = sqrt(h);
  start(seed);
  for (int i = 0; i < D; i++) x[i] = x0[i];
  for (long n = -burn; n < steps; n++) {
    for (int i = 0; i < D; i++) y[i] = inside(x[i] + increment(x[i], s * normal(), h));
    drift(y, f);
    for (int i = 0; i < D; i++) bar[i] = inside(y[i] + h / 2 * f[i]);
    drift(bar, f);
    for (int i = 0; i < D; i++) x[i] = inside(y[i] + h * f[i]);
    if (n >= 0) sum += phi(bar);
  }
  return sum / steps;
}
