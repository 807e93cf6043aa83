// The yardstick: the theta family in scalar C, as the paper ran it in Fortran.
// Plain Newton to 1e-13 with a pivoted LU, and no safeguards. yardstick.py builds it.
#define _GNU_SOURCE
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "noise.h"

#if PROBLEM == 1  // curved-well
#define D 2

static inline void derivs(const double* x, double* g, double H[D][D], int hess) {
  double s, c, u = x[1] + x[0] * x[0];
  sincos(x[1], &s, &c);
  g[0] = -4 * x[0] * (1 - x[0] * x[0]) - 1 + c + 4 * x[0] * u;
  g[1] = 4 * x[1] * x[1] * x[1] - x[0] * s + 2 * u;
  if (!hess) return;
  H[0][0] = -4 + 20 * x[0] * x[0] + 4 * u;
  H[0][1] = H[1][0] = -s + 4 * x[0];
  H[1][1] = 12 * x[1] * x[1] - x[0] * c + 2;
}

static inline double phi(const double* x) {
  double u = x[1] + x[0] * x[0];
  return u * u;
}
#elif PROBLEM == 2  // stiff-valley
#define D 3

static inline void derivs(const double* x, double* g, double H[D][D], int hess) {
  double s, c, u = x[1] + x[0] * x[0], w = 1e6 * (x[0] - x[2]);
  sincos(x[1], &s, &c);
  g[0] = -4 * x[0] * (1 - x[0] * x[0]) - 1 + 400 * x[0] * u + w;
  g[1] = 4 * x[1] * x[1] * x[1] - x[2] * s + 200 * u;
  g[2] = c - w;
  if (!hess) return;
  H[0][0] = -4 + 812 * x[0] * x[0] + 400 * u + 1e6;
  H[0][1] = H[1][0] = 400 * x[0];
  H[0][2] = H[2][0] = -1e6;
  H[1][1] = 12 * x[1] * x[1] - x[2] * c + 200;
  H[1][2] = H[2][1] = -s;
  H[2][2] = 1e6;
}

static inline double phi(const double* x) {
  double u = x[1] + x[0] * x[0];
  return u * u;
}
#else  // spring
#define D 10

static inline double radius(const double* x) {
  double r = 0;
  for (int i = 0; i < D; i++) r += x[i] * x[i];
  return sqrt(r);
}

static inline void derivs(const double* x, double* g, double H[D][D], int hess) {
  double r = radius(x), u = r - 1, p = 100 * u * u * u / r, q = (300 * u * u - p) / (r * r);
  for (int i = 0; i < D; i++) g[i] = p * x[i];
  if (!hess) return;
  for (int i = 0; i < D; i++)
    for (int j = 0; j < D; j++) H[i][j] = q * x[i] * x[j] + (i == j ? p : 0);
}

static inline double phi(const double* x) {
  double u = radius(x) - 1;
  return u * u;
}
#endif

// LU and Newton's method

static double LU[D][D];
static int PIV[D];
static long iterations;

static inline void factor(void) {
  for (int k = 0; k < D; k++) {
    int p = k;
    for (int i = k + 1; i < D; i++)
      if (fabs(LU[i][k]) > fabs(LU[p][k])) p = i;
    PIV[k] = p;
    if (p != k)
      for (int j = 0; j < D; j++) {
        double t = LU[k][j];
        LU[k][j] = LU[p][j];
        LU[p][j] = t;
      }
    double r = LU[k][k] = 1 / LU[k][k];
    for (int i = k + 1; i < D; i++) {
      double m = LU[i][k] *= r;
      for (int j = k + 1; j < D; j++) LU[i][j] -= m * LU[k][j];
    }
  }
}

static inline void solve(double* v) {
  for (int k = 0; k < D; k++) {
    double t = v[k];
    v[k] = v[PIV[k]];
    v[PIV[k]] = t;
  }
  for (int i = 1; i < D; i++)
    for (int j = 0; j < i; j++) v[i] -= LU[i][j] * v[j];
  for (int i = D - 1; i >= 0; i--) {
    for (int j = i + 1; j < D; j++) v[i] -= LU[i][j] * v[j];
    v[i] *= LU[i][i];
  }
}

// Solve y + t grad V(y) = r from the y given; 0 where Newton does not converge.
static inline int prox(double* y, const double* r, double t) {
  for (int it = 0; it < 200; it++) {
    double g[D], size = 0;
    derivs(y, g, LU, 1);
    for (int i = 0; i < D; i++) {
      g[i] = r[i] - y[i] - t * g[i];
      for (int j = 0; j < D; j++) LU[i][j] = t * LU[i][j] + (i == j);
    }
    factor();
    solve(g);
    iterations++;
    for (int i = 0; i < D; i++) {
      y[i] += g[i];
      size += g[i] * g[i];
    }
    if (size < 1e-26) return 1;
  }
  return 0;
}

// out: mean of phi, failed solves, Newton iterations a step.
void run(const double* x0, double theta, double a, double b, double c, int jacobian, double h,
         double sigma, long burn, long steps, uint64_t seed, double* out) {
  double x[D], y[D], q[D], r[D], g[D], bar[D], sum = 0, s = sigma * sqrt(h);
  long failed = 0;
  start(seed);
  iterations = 0;
  memcpy(x, x0, sizeof x);
  memcpy(y, x0, sizeof x);
  if (theta == 0 && b == 0 && a == c) {
    for (long n = -burn; n < steps; n++) {
      for (int i = 0; i < D; i++) {
        q[i] = s * normal();
        y[i] = x[i] + a * q[i];
      }
      derivs(y, g, LU, 0);
      if (n >= 0) sum += phi(y);
      for (int i = 0; i < D; i++) x[i] += q[i] - h * g[i];
    }
  } else
    for (long n = -burn; n < steps; n++) {
      for (int i = 0; i < D; i++) q[i] = s * normal();
      if (n >= 0) {
        memcpy(r, q, sizeof r);
        if (jacobian) solve(r);
        for (int i = 0; i < D; i++) bar[i] = r[i] = x[i] + c * r[i];
        if (b != 0 && theta != 1) {
          derivs(x, g, LU, 0);
          for (int i = 0; i < D; i++) bar[i] = r[i] -= b * h * (1 - theta) * g[i];
        }
        if (b != 0 && theta != 0) {
          memcpy(bar, y, sizeof y);
          if (!prox(bar, r, b * h * theta)) {
            failed++;
            memcpy(bar, y, sizeof y);
          }
        }
        sum += phi(bar);
      }
      for (int i = 0; i < D; i++) r[i] = x[i] + (1 + a) * q[i];
      if (theta != 1) {
        for (int i = 0; i < D; i++) bar[i] = x[i] + a * q[i];
        derivs(bar, g, LU, 0);
        for (int i = 0; i < D; i++) r[i] -= h * (1 - theta) * g[i];
      }
      if (theta != 0) {
        memcpy(bar, y, sizeof y);
        if (!prox(y, r, h * theta)) {
          failed++;
          memcpy(y, bar, sizeof y);
          continue;
        }
      } else
        memcpy(y, r, sizeof y);
      for (int i = 0; i < D; i++) x[i] = y[i] - a * q[i];
    }
  out[0] = sum / steps;
  out[1] = failed;
  out[2] = (double)iterations / (steps + burn);
}
