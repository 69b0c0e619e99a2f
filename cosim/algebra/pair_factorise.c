/* The elimination, one pair of columns at a time. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "pair_lu.h"

#define UNUSED (-1)
#define TOLERATED_MULTIPLIER 100.0 /* where no pair of rows meets the threshold */

typedef struct { /* one column, by the matrix's own rows */
    Block *value;
    int32_t *step_of_row, *seen_at, *path;
    int32_t *used, used_count; /* rows that were pivots, each after all that it updates */
    int32_t *unused, unused_count;
    size_t *resume, *pruned_end;
} Column;

static Block with_rows_swapped(Block m) { return (Block){.a = m.c, .b = m.d, .c = m.a, .d = m.b}; }

static int reserve(Triangle *triangle, size_t more) {
    if (triangle->count + more <= triangle->capacity) return 1;
    size_t capacity = 2 * triangle->count + more;
    int32_t *row = realloc(triangle->row, capacity * sizeof *row);
    if (row) triangle->row = row;
    Block *value = realloc(triangle->value, capacity * sizeof *value);
    if (value) triangle->value = value;
    if (row && value) triangle->capacity = capacity;
    return row && value;
}

/* Lists a row, and depth first all that its elimination fills. */
static void visit(Column *column, const Triangle *lower, int32_t row, int32_t step) {
    for (int32_t depth = 0;;) {
        if (column->seen_at[row] != step) {
            int32_t earlier = column->step_of_row[row];
            column->seen_at[row] = step;
            column->value[row] = (Block){0, 0, 0, 0};
            if (earlier == UNUSED) {
                column->unused[column->unused_count++] = row;
            } else {
                column->path[depth] = row;
                column->resume[depth++] = lower->start[earlier];
            }
        }
        for (;;) {
            if (!depth) return;
            int32_t parent = column->path[depth - 1], earlier = column->step_of_row[parent];
            size_t end = column->pruned_end[earlier] ? column->pruned_end[earlier] : lower->start[earlier + 1];
            size_t next = column->resume[depth - 1];
            while (next < end && column->seen_at[lower->row[next]] == step) next++;
            if (next < end) {
                column->resume[depth - 1] = next + 1;
                row = lower->row[next];
                break;
            }
            column->used[column->used_count++] = parent;
            depth--;
        }
    }
}

static void load(Column *column, const Triangle *lower, const Matrix *term, int32_t pair, int32_t step) {
    for (int side = 0; side < 2; side++)
        for (int32_t k = term->start[2 * pair + side]; k < term->start[2 * pair + side + 1]; k++) {
            int32_t row = term->row[k] >> 1;
            if (column->seen_at[row] != step) visit(column, lower, row, step);
            ((double *)&column->value[row])[2 * side + (term->row[k] & 1)] += term->value[k];
        }
}

WIDER_WHERE_POSSIBLE static void subtract_products(Block *values, const int32_t *rows, const Block *lefts, size_t count,
                                                   const Block *right) {
    Block u = *right;
    for (size_t k = 0; k < count; k++) {
        Block l = lefts[k], *x = &values[rows[k]];
        x->a -= l.a * u.a + l.b * u.c;
        x->c -= l.c * u.a + l.d * u.c;
        x->b -= l.a * u.b + l.b * u.d;
        x->d -= l.c * u.b + l.d * u.d;
    }
}

/* Applies the earlier steps to the column, which gives its part of the upper triangle. */
static void update(Column *column, Factors *factors) {
    const Triangle *lower = &factors->lower;
    Triangle *upper = &factors->upper;
    for (int32_t k = column->used_count; k--;) {
        int32_t earlier = column->step_of_row[column->used[k]];
        const Pivot *pivot = &factors->pivot[earlier];
        Block u = column->value[column->used[k]];
        if (pivot->swapped) u = with_rows_swapped(u);
        u.c -= pivot->lower * u.a;
        u.d -= pivot->lower * u.b;
        upper->row[upper->count] = earlier;
        upper->value[upper->count++] = u;
        size_t first = lower->start[earlier], count = lower->start[earlier + 1] - first;
        subtract_products(column->value, lower->row + first, lower->value + first, count, &u);
    }
}

/* Writes the column's part of the lower triangle. False if this row's block is singular or a multiplier too large. */
static int pivot_on(const Column *column, Factors *factors, int32_t row, int32_t step, double largest) {
    Triangle *lower = &factors->lower;
    Block p = column->value[row];
    int swapped = fabs(p.c) > fabs(p.a);
    if (swapped) p = with_rows_swapped(p);
    Pivot pivot = {swapped, p.c / p.a, p.b, 1 / p.a, 1 / (p.d - p.c / p.a * p.b)};
    if (!isfinite(p.a + p.b + p.c + p.d + pivot.first_inverse + pivot.second_inverse)) return 0;
    size_t at = lower->start[step];
    for (int32_t k = 0; k < column->unused_count; k++) {
        if (column->unused[k] == row) continue;
        Block l = column->value[column->unused[k]];
        l.a *= pivot.first_inverse;
        l.c *= pivot.first_inverse;
        l.b = (l.b - l.a * pivot.upper) * pivot.second_inverse;
        l.d = (l.d - l.c * pivot.upper) * pivot.second_inverse;
        if (!(fabs(l.a) <= largest && fabs(l.b) <= largest && fabs(l.c) <= largest && fabs(l.d) <= largest)) return 0;
        lower->row[at] = column->unused[k];
        lower->value[at++] = l;
    }
    lower->start[step + 1] = lower->count = at;
    factors->pivot[step] = pivot;
    factors->row_of_step[step] = row;
    column->step_of_row[row] = step;
    return 1;
}

/* The diagonal causes no fill. Failing that, the largest determinant gives the smallest multipliers. */
static int choose_pivot(const Column *column, Factors *factors, int32_t step, double threshold) {
    int32_t row = factors->column_of_step[step];
    int available = column->seen_at[row] == step && column->step_of_row[row] == UNUSED;
    if (available && pivot_on(column, factors, row, step, 1 / threshold)) return 1;
    double best = 0;
    for (int32_t k = 0; k < column->unused_count; k++) {
        Block x = column->value[column->unused[k]];
        double size = fabs(x.a * x.d - x.b * x.c);
        if (size > best) best = size, row = column->unused[k];
    }
    return best > 0 && pivot_on(column, factors, row, step, fmax(1 / threshold, TOLERATED_MULTIPLIER));
}

/* An earlier column that holds the new pivot's row reaches its unused rows through it, so `visit` can skip them. */
static void prune(Column *column, Factors *factors, int32_t step) {
    Triangle *lower = &factors->lower;
    for (int32_t k = 0; k < column->used_count; k++) {
        int32_t earlier = column->step_of_row[column->used[k]];
        if (column->pruned_end[earlier]) continue;
        size_t kept = lower->start[earlier], end = lower->start[earlier + 1], at = kept;
        while (at < end && lower->row[at] != factors->row_of_step[step]) at++;
        if (at == end) continue;
        for (at = kept; at < end; at++) {
            int32_t row = lower->row[at];
            if (column->step_of_row[row] == UNUSED) continue;
            Block value = lower->value[at];
            lower->row[at] = lower->row[kept], lower->value[at] = lower->value[kept];
            lower->row[kept] = row, lower->value[kept++] = value;
        }
        column->pruned_end[earlier] = kept;
    }
}

static Status eliminate(Column *column, Factors *factors, const Matrix *terms, int term_count, double threshold) {
    Triangle *lower = &factors->lower, *upper = &factors->upper;
    for (int32_t row = 0; row < factors->pairs; row++) column->step_of_row[row] = column->seen_at[row] = UNUSED;
    for (int32_t step = 0; step < factors->pairs; step++) {
        column->used_count = column->unused_count = 0;
        for (int k = 0; k < term_count; k++) load(column, lower, &terms[k], factors->column_of_step[step], step);
        if (!reserve(lower, column->unused_count) || !reserve(upper, column->used_count)) return NO_MEMORY;
        update(column, factors);
        upper->start[step + 1] = upper->count;
        if (!choose_pivot(column, factors, step, threshold)) return NO_PIVOT;
        prune(column, factors, step);
    }
    for (size_t at = 0; at < lower->count; at++) lower->row[at] = column->step_of_row[lower->row[at]];
    return DONE;
}

Status pair_lu_factorise(Factors *factors, int32_t pairs, const Matrix *terms, int term_count,
                         const int32_t *order, double threshold) {
    size_t n = (size_t)pairs + 1, expected = n;
    for (int k = 0; k < term_count; k++) expected += (size_t)terms[k].start[2 * pairs] / 4;
    *factors = (Factors){pairs, malloc(n * sizeof(int32_t)), malloc(n * sizeof(int32_t)),
                         {.start = calloc(n, sizeof(size_t))}, {.start = calloc(n, sizeof(size_t))},
                         malloc(n * sizeof(Pivot))};
    Block *values = malloc(n * sizeof *values);
    int32_t *rows = malloc(5 * n * sizeof *rows);
    size_t *places = calloc(2 * n, sizeof *places);
    Status status = NO_MEMORY;
    if (values && rows && places && factors->row_of_step && factors->column_of_step && factors->pivot &&
        factors->lower.start && factors->upper.start && reserve(&factors->lower, expected) &&
        reserve(&factors->upper, expected)) {
        Column column = {values, rows, rows + n, rows + 2 * n, rows + 3 * n, 0, rows + 4 * n, 0, places, places + n};
        memcpy(factors->column_of_step, order, (size_t)pairs * sizeof *order);
        status = eliminate(&column, factors, terms, term_count, threshold);
    }
    free(values), free(rows), free(places);
    return status;
}

void pair_lu_release(Factors *factors) {
    free(factors->row_of_step), free(factors->column_of_step), free(factors->pivot);
    free(factors->lower.start), free(factors->lower.row), free(factors->lower.value);
    free(factors->upper.start), free(factors->upper.row), free(factors->upper.value);
}
