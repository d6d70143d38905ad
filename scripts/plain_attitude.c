/* The extended filter of designs/attitude.toml as one would write it by hand, and a loop over the exported one. */
#include <math.h>
#include <string.h>

#include "timed.h"

#define N 8
#define M 6

void run_export(int count, const double *y, const double *u, double *x)
{
    static timed_state state;
    timed_init(&state);
    for (int k = 0; k < count; k++) timed_step(&state, y + k * M, u + k * 3, x + k * N, 0);
}

/* The outputs' Jacobian, and y less their prediction. */
static void linearise_outputs(const double *x, const double *y, double H[M][N], double *error)
{
    const double w = x[0], a = x[1], b = x[2], c = x[3], cosine = cos(x[7]), sine = sin(x[7]);
    const double north[3] = {2 * (a * b + w * c), 1 - 2 * (a * a + c * c), 2 * (b * c - w * a)};
    const double up[3] = {2 * (a * c - w * b), 2 * (b * c + w * a), 1 - 2 * (a * a + b * b)};
    const double of_north[3][4] = {{c, b, a, w}, {0, -2 * a, 0, -2 * c}, {-a, -w, c, b}};
    const double of_up[3][4] = {{-b, c, -w, a}, {a, w, c, b}, {0, -2 * a, -2 * b, 0}};
    memset(H, 0, M * sizeof H[0]);
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j < 4; j++) {
            H[i][j] = 2 * 9.81 * of_up[i][j];
            H[3 + i][j] = 2 * (cosine * of_north[i][j] - sine * of_up[i][j]);
        }
        H[3 + i][7] = -sine * north[i] - cosine * up[i];
        error[i] = y[i] - 9.81 * up[i];
        error[3 + i] = y[3 + i] - cosine * north[i] + sine * up[i];
    }
}

/* With S = L L' and G = inverse(L) H P: x += G' inverse(L) error, and P -= G' G. */
static void correct(double *x, double P[N][N], const double *y)
{
    double H[M][N], G[M][N] = {{0}}, L[M][M], error[M];
    linearise_outputs(x, y, H, error);
    for (int i = 0; i < M; i++)
        for (int k = 0; k < N; k++)
            for (int j = 0; j < N; j++) G[i][j] += H[i][k] * P[k][j];
    for (int i = 0; i < M; i++)
        for (int j = 0; j <= i; j++) {
            double sum = i != j ? 0 : i < 3 ? 25 : 1;
            for (int k = 0; k < N; k++) sum += G[i][k] * H[j][k];
            for (int k = 0; k < j; k++) sum -= L[i][k] * L[j][k];
            L[i][j] = i == j ? 1 / sqrt(sum) : sum * L[j][j];
        }
    for (int i = 0; i < M; i++) {
        for (int k = 0; k < i; k++) {
            error[i] -= L[i][k] * error[k];
            for (int j = 0; j < N; j++) G[i][j] -= L[i][k] * G[k][j];
        }
        error[i] *= L[i][i];
        for (int j = 0; j < N; j++) G[i][j] *= L[i][i];
        for (int j = 0; j < N; j++) x[j] += G[i][j] * error[i];
        for (int k = 0; k < N; k++)
            for (int j = 0; j < N; j++) P[k][j] -= G[i][k] * G[i][j];
    }
}

static void predict(double *x, double P[N][N], const double *u)
{
    const double half = 0.00175, s = half * (u[0] - x[4]), t = half * (u[1] - x[5]), v = half * (u[2] - x[6]);
    const double w = x[0], a = x[1], b = x[2], c = x[3], drift[N] = {0, 0, 0, 0, 1e-12, 1e-12, 1e-12, 1e-10};
    const double slopes[4][7] = {{1, -s, -t, -v, half * a, half * b, half * c},
                                 {s, 1, v, -t, -half * w, half * c, -half * b},
                                 {t, -v, 1, s, -half * c, -half * w, half * a},
                                 {v, t, -s, 1, half * b, -half * a, -half * w}};
    double F[N][N] = {{0}}, FP[N][N] = {{0}}, q[4] = {0};
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < 4; j++) q[i] += slopes[i][j] * x[j];
    const double shrink = 1 / sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3]);
    for (int i = 0; i < 4; i++) x[i] = shrink * q[i];
    for (int i = 0; i < 4; i++) {
        F[4 + i][4 + i] = 1;
        for (int k = 0; k < 4; k++)
            for (int j = 0; j < 7; j++) F[i][j] += shrink * ((i == k) - x[i] * x[k]) * slopes[k][j];
    }
    for (int i = 0; i < N; i++)
        for (int k = 0; k < N; k++)
            for (int j = 0; j < N; j++) FP[i][j] += F[i][k] * P[k][j];
    for (int i = 0; i < N; i++)
        for (int j = 0; j <= i; j++) {
            double sum = i == j ? drift[i] : 0;
            for (int k = 0; k < N; k++) sum += FP[i][k] * F[j][k];
            for (int k = 4; i < 4 && k < 7; k++) sum += 4e-4 * F[i][k] * F[j][k];
            P[i][j] = P[j][i] = sum;
        }
}

void run_plain(int count, const double *y, const double *u, double *estimates)
{
    double x[N] = {1, 0, 0, 0, 0, 0, 0, 1.2}, P[N][N] = {{0}};
    for (int i = 0; i < N; i++) P[i][i] = i >= 4 && i < 7 ? 1e-4 : 1e-2;
    for (int k = 0; k < count; k++) {
        correct(x, P, y + k * M);
        memcpy(estimates + k * N, x, sizeof x);
        predict(x, P, u + k * 3);
    }
}
