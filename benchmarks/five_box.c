/* The five-box model's fixed and varied runs as plain C loops, doing the kernel's work: noise,
 * steps, observables and cross-products. Normals come from xoshiro256++ by the polar method. */
#include <math.h>
#include <stdint.h>

typedef struct {
    double V[5], F[4], A[4], T_S, T_0, mu, lam, free[5], alpha, beta, H, S_0;
} Parameters; /* in the order of five_box's parameters; free is gamma, eta, K_N, K_S, K_IP */

static uint64_t s[4] = {0x9E3779B97F4A7C15u, 0xBF58476D1CE4E5B9u, 0x94D049BB133111EBu, 7};

static inline double uniform(void) {
    uint64_t sum = s[0] + s[3], bits = ((sum << 23) | (sum >> 41)) + s[0], t = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= t;
    s[3] = (s[3] << 45) | (s[3] >> 19);
    return (bits >> 11) * 0x1p-52 - 1;
}

static inline double normal(void) {
    static int has_spare;
    static double spare;
    if ((has_spare ^= 1) == 0) return spare;
    double u, v, r;
    do u = uniform(), v = uniform(), r = u * u + v * v;
    while (r >= 1 || r == 0);
    r = sqrt(-2 * log(r) / r);
    spare = v * r;
    return u * r;
}

static inline double overturning(const double *x, const Parameters *p) {
    double gain = 10 * p->lam / (1 + 0.1 * p->lam * p->alpha * p->mu);
    return gain * (p->alpha * (p->T_S - p->T_0) + p->beta * (x[0] - x[2]));
}

static inline void step(const double *x, const Parameters *p, const double *kick, double *out) {
    double n = x[0], t = x[1], so = x[2], ip = x[3], b = x[4], q = overturning(x, p), f[4], d[5];
    double g = p->free[0], eta = p->free[1], kn = p->free[2], ks = p->free[3], ki = p->free[4];
    double r = p->S_0, mix = g * so + (1 - g) * ip;
    for (int i = 0; i < 4; i++) f[i] = p->F[i] + p->A[i] * p->H;
    d[0] = kn * (t - n) + f[0] * r;
    d[1] = ks * (so - t) + kn * (n - t) + f[1] * r;
    d[2] = ki * (ip - so) + ks * (t - so) + eta * (b - so) + f[2] * (r - so);
    d[3] = ki * (so - ip) + f[3] * (r - ip);
    d[4] = eta * (so - b);
    if (q >= 0) {
        d[0] += q * (t - n) - f[0] * n;
        d[1] += q * (mix - t) + f[0] * mix + f[2] * so + f[3] * ip;
        d[2] += (q + f[0]) * g * (b - so);
        d[3] += (q + f[0]) * (1 - g) * (b - ip);
        d[4] += (q + f[0]) * (n - b);
    } else {
        d[0] += -q * (b - n) + (f[1] + f[2] + f[3]) * b;
        d[1] += -q * (n - t) - f[1] * t;
        d[2] += (f[1] - q) * g * (t - so);
        d[3] += (f[1] - q) * (1 - g) * (t - ip);
        d[4] += (f[1] - q) * (mix - b) + f[2] * (so - b) + f[3] * (ip - b);
    }
    for (int i = 0; i < 5; i++)
        out[i] = x[i] + 0.1 * 365.25 * 86400 * 1e-10 / p->V[i] * d[i] + kick[i];
}

static inline void draw(const Parameters *p, double *kick) {
    double total = 0, size = 1e-4 * sqrt(0.1);
    for (int i = 0; i < 4; i++) {
        double u = normal();
        kick[i] = size / p->V[i] * u, total += u;
    }
    kick[4] = -size / p->V[4] * total;
}

static inline void add_products(int width, const double *row, double *restrict moments) {
    for (int i = 0; i < width; i++)
        for (int j = 0; j <= i; j++) moments[i * width + j] += row[i] * row[j];
}

void run_fixed(long steps, const double *start, const Parameters *given, double *restrict moments) {
    Parameters p = *given;
    double x[5], kick[5], centre = overturning(start, &p), last = 0;
    for (int i = 0; i < 5; i++) x[i] = start[i];
    for (long t = 0; t < steps; t++) {
        draw(&p, kick);
        step(x, &p, kick, x);
        double o = overturning(x, &p) - centre, row[3] = {1, last, o - last};
        add_products(3, row, moments);
        last = o;
    }
}

void run_varied(long steps, const double *start, const Parameters *given, double *restrict moments) {
    Parameters base = *given, p = base;
    double x[5], twin[5], kick[5], w[5] = {0}, centre = overturning(start, &p), last = 0;
    double persistence = 0.999, innovation = sqrt(1 - persistence * persistence);
    for (int i = 0; i < 5; i++) x[i] = start[i];
    for (long t = 0; t < steps; t++) {
        double row[13] = {1, last};
        for (int i = 0; i < 5; i++) {
            w[i] = persistence * w[i] + innovation * normal();
            p.free[i] = base.free[i] * (1 + 0.01 * w[i]);
            row[2 + i] = w[i], row[7 + i] = last * w[i];
        }
        draw(&base, kick);
        step(x, &base, kick, twin);
        step(x, &p, kick, x);
        last = overturning(x, &base) - centre;
        row[12] = last + centre - overturning(twin, &base);
        add_products(13, row, moments);
    }
}
