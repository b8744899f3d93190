/* The limit: RK4 with one step an interval, scenarios in the vector lanes, and a thread a core.
   INTERVALS, LENGTH and TRAJECTORIES are defined on the command line. */

enum { S, V, I, R, COST, STATES };
enum { BETA0, GAMMA, GAMMA1, ALPHA, EPSILON, MU, C1, C2, B, PARAMETERS };
enum { LANES = 32, TIMES = INTERVALS + 1 };

typedef struct { double s, v, i, r, cost; } State;

static inline State plus(State y, double h, State k) {
    return (State){y.s + h * k.s, y.v + h * k.v, y.i + h * k.i, y.r + h * k.r, y.cost + h * k.cost};
}

static inline State rates(State y, double u, double p[][LANES], int j) {
    double force = p[BETA0][j] * (1 - u) * y.i, mu = p[MU][j];
    return (State){
        mu - (force + (p[ALPHA][j] + mu)) * y.s,
        p[ALPHA][j] * y.s - (p[EPSILON][j] * force + (p[GAMMA1][j] + mu)) * y.v,
        force * (y.s + p[EPSILON][j] * y.v) - (p[GAMMA][j] + mu) * y.i,
        p[GAMMA1][j] * y.v + p[GAMMA][j] * y.i - mu * y.r,
        p[B][j] * u * u + p[C1][j] * y.i + p[C2][j] * p[ALPHA][j] * y.s,
    };
}

static inline void step(double x[][LANES], double u, double p[][LANES]) {
    for (int j = 0; j < LANES; j++) {
        State y = {x[S][j], x[V][j], x[I][j], x[R][j], x[COST][j]};
        State k1 = rates(y, u, p, j);
        State k2 = rates(plus(y, LENGTH / 2, k1), u, p, j);
        State k3 = rates(plus(y, LENGTH / 2, k2), u, p, j);
        State k4 = rates(plus(y, LENGTH, k3), u, p, j);
        y = plus(y, LENGTH / 6, plus(plus(k1, 1, k4), 2, plus(k2, 1, k3)));
        x[S][j] = y.s, x[V][j] = y.v, x[I][j] = y.i, x[COST][j] = y.cost;
        if (TRAJECTORIES) x[R][j] = y.r; /* the cost does not depend on it */
    }
}

void simulate(long count, const double *initial, const double table[][PARAMETERS],
              const double *plan, double *cost, double states[][COST][TIMES]) {
#pragma omp parallel for schedule(static) if (count > LANES)
    for (long first = 0; first < count; first += LANES) {
        int real = count - first < LANES ? count - first : LANES;
        _Alignas(64) double x[STATES][LANES], p[PARAMETERS][LANES], path[COST][TIMES][LANES];
        for (int j = 0; j < LANES; j++) {
            for (int c = 0; c < STATES; c++) x[c][j] = c == COST ? 0 : initial[c];
            for (int q = 0; q < PARAMETERS; q++) p[q][j] = table[first + (j < real ? j : 0)][q];
        }
        for (int k = 0; k < TIMES; k++) {
            if (k) step(x, plan[k - 1], p);
            for (int c = 0; TRAJECTORIES && c < COST; c++)
                for (int j = 0; j < LANES; j++) path[c][k][j] = x[c][j];
        }
        for (int j = 0; j < real; j++) {
            cost[first + j] = x[COST][j];
            for (int c = 0; TRAJECTORIES && c < COST; c++)
                for (int k = 0; k < TIMES; k++) states[first + j][c][k] = path[c][k][j];
        }
    }
}
