/* Forward and back substitution, for one right-hand side or for a few side by side. */

#include <stdlib.h>
#include <string.h>

#include "pair_lu.h"

#define WIDE 8 /* right-hand sides at once: a cache line of each row */

/* Inlined, `width` is a constant, and the compiler turns the loops over it into vector instructions. */
#if defined(_MSC_VER)
#define SPECIALISED static __forceinline
#else
#define SPECIALISED static inline __attribute__((always_inline))
#endif

#define EACH(side) for (int side = 0; side < width; side++)
#define PAIR(step) (work + 2 * width * (size_t)(step))

SPECIALISED void scatter(const Triangle *triangle, int32_t step, double *work, int width) {
    double x[2 * WIDE];
    memcpy(x, PAIR(step), 2 * width * sizeof *x);
    for (size_t at = triangle->start[step], end = triangle->start[step + 1]; at < end; at++) {
        Block m = triangle->value[at];
        double *y = PAIR(triangle->row[at]);
        EACH(k) y[k] -= m.a * x[k] + m.b * x[width + k];
        EACH(k) y[width + k] -= m.c * x[k] + m.d * x[width + k];
    }
}

SPECIALISED void gather(const Triangle *triangle, int32_t step, double *work, int width) {
    double y[2 * WIDE];
    memcpy(y, PAIR(step), 2 * width * sizeof *y);
    for (size_t at = triangle->start[step], end = triangle->start[step + 1]; at < end; at++) {
        Block m = triangle->value[at];
        const double *x = PAIR(triangle->row[at]);
        EACH(k) y[k] -= m.a * x[k] + m.c * x[width + k];
        EACH(k) y[width + k] -= m.b * x[k] + m.d * x[width + k];
    }
    memcpy(PAIR(step), y, 2 * width * sizeof *y);
}

SPECIALISED void swap_if(int swapped, double *x, int width) {
    if (swapped) EACH(k) {
        double first = x[k];
        x[k] = x[width + k], x[width + k] = first;
    }
}

SPECIALISED void substitute(const Factors *factors, double *work, int width) {
    for (int32_t step = 0; step < factors->pairs; step++) {
        double *x = PAIR(step), lower = factors->pivot[step].lower;
        int any = 0; /* most sides are sparse */
        EACH(k) any |= (x[k] != 0) | (x[width + k] != 0);
        if (!any) continue;
        swap_if(factors->pivot[step].swapped, x, width);
        EACH(k) x[width + k] -= lower * x[k];
        scatter(&factors->lower, step, work, width);
    }
    for (int32_t step = factors->pairs; step--;) {
        double *x = PAIR(step);
        Pivot pivot = factors->pivot[step];
        EACH(k) x[width + k] *= pivot.second_inverse;
        EACH(k) x[k] = (x[k] - pivot.upper * x[width + k]) * pivot.first_inverse;
        scatter(&factors->upper, step, work, width);
    }
}

SPECIALISED void substitute_transposed(const Factors *factors, double *work, int width) {
    for (int32_t step = 0; step < factors->pairs; step++) {
        double *x = PAIR(step);
        Pivot pivot = factors->pivot[step];
        gather(&factors->upper, step, work, width);
        EACH(k) x[k] *= pivot.first_inverse;
        EACH(k) x[width + k] = (x[width + k] - pivot.upper * x[k]) * pivot.second_inverse;
    }
    for (int32_t step = factors->pairs; step--;) {
        double *x = PAIR(step), lower = factors->pivot[step].lower;
        gather(&factors->lower, step, work, width);
        EACH(k) x[k] -= lower * x[width + k];
        swap_if(factors->pivot[step].swapped, x, width);
    }
}

SPECIALISED void solve_some(const Factors *factors, double *sides, size_t stride, int transposed, double *work,
                            int width) {
    const int32_t *from = transposed ? factors->column_of_step : factors->row_of_step;
    const int32_t *to = transposed ? factors->row_of_step : factors->column_of_step;
    for (int32_t step = 0; step < factors->pairs; step++)
        for (int half = 0; half < 2; half++)
            memcpy(PAIR(step) + half * width, sides + (2 * (size_t)from[step] + half) * stride, width * sizeof *work);
    if (transposed) substitute_transposed(factors, work, width);
    else substitute(factors, work, width);
    for (int32_t step = 0; step < factors->pairs; step++)
        for (int half = 0; half < 2; half++)
            memcpy(sides + (2 * (size_t)to[step] + half) * stride, PAIR(step) + half * width, width * sizeof *work);
}

WIDER_WHERE_POSSIBLE
Status pair_lu_solve(const Factors *factors, double *sides, size_t width, int transposed) {
    double *work = malloc((2 * (size_t)factors->pairs * (width < WIDE ? width : WIDE) + 1) * sizeof *work);
    if (!work) return NO_MEMORY;
    size_t done = 0;
    for (; done + WIDE <= width; done += WIDE) solve_some(factors, sides + done, width, transposed, work, WIDE);
    for (; done + 2 <= width; done += 2) solve_some(factors, sides + done, width, transposed, work, 2);
    if (done < width) solve_some(factors, sides + done, width, transposed, work, 1);
    free(work);
    return DONE;
}
