// Normal numbers in scalar C: xoshiro256++ (Blackman and Vigna) with a 256-layer ziggurat
// (Marsaglia and Tsang).
#include <math.h>
#include <stdint.h>

static uint64_t S[4];
static double ZX[257], ZF[257];

static inline uint64_t rotl(uint64_t v, int k) { return v << k | v >> (64 - k); }

static inline uint64_t bits(void) {
  uint64_t r = rotl(S[0] + S[3], 23) + S[0], t = S[1] << 17;
  S[2] ^= S[0];
  S[3] ^= S[1];
  S[1] ^= S[2];
  S[0] ^= S[3];
  S[2] ^= t;
  S[3] = rotl(S[3], 45);
  return r;
}

static inline double unit(void) { return ((bits() >> 11) + .5) * 0x1p-53; }

static void start(uint64_t seed) {
  for (int i = 0; i < 4; i++) {
    uint64_t z = seed += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    S[i] = z ^ z >> 31;
  }
  const double R = 3.6541528853610088, V = 0.00492867323399;
  ZX[0] = V / exp(-R * R / 2);
  ZX[1] = R;
  ZX[256] = 0;
  for (int i = 2; i < 256; i++)
    ZX[i] = sqrt(-2 * log(V / ZX[i - 1] + exp(-ZX[i - 1] * ZX[i - 1] / 2)));
  for (int i = 0; i <= 256; i++) ZF[i] = exp(-ZX[i] * ZX[i] / 2);
}

static inline double normal(void) {
  for (;;) {
    uint64_t r = bits();
    int i = r & 255;
    double x = (double)((int64_t)r >> 11) * 0x1p-52 * ZX[i];
    if (fabs(x) < ZX[i + 1]) return x;
    if (i == 0) {
      double a, b;
      do {
        a = -log(unit()) / ZX[1];
        b = -log(unit());
      } while (2 * b < a * a);
      return copysign(ZX[1] + a, x);
    }
    if (ZF[i] + unit() * (ZF[i + 1] - ZF[i]) < exp(-x * x / 2)) return x;
  }
}
