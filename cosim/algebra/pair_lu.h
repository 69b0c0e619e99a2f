/* Sparse LU of a matrix whose rows and columns come in pairs, such as real and imaginary parts.

   The method is Gilbert and Peierls's, with a 2 x 2 block for each entry and Eisenstat and Liu's pruning. A block
   costs one index for eight multiplications, and nothing is spent on supernodes, which a feeder's matrices lack. */

#include <stddef.h>
#include <stdint.h>

/* Where the loader can choose, a function is also built for wider vectors. It does the same arithmetic either way. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDER_WHERE_POSSIBLE __attribute__((target_clones("avx2", "default")))
#else
#define WIDER_WHERE_POSSIBLE
#endif

typedef struct { double a, c, b, d; } Block; /* rows (a, b) and (c, d), stored by column to suit vector arithmetic */

typedef struct { /* blocks, column by column */
    size_t *start, count, capacity;
    int32_t *row;
    Block *value;
} Triangle;

typedef struct { /* a diagonal block, as its own small LU */
    int swapped;
    double lower, upper, first_inverse, second_inverse;
} Pivot;

typedef struct { /* rows and columns of both triangles are numbered by the step that eliminates them */
    int32_t pairs, *row_of_step, *column_of_step;
    Triangle lower, upper;
    Pivot *pivot;
} Factors;

typedef struct { /* compressed columns of numbers, in any order, with repeats added up */
    const int32_t *start, *row;
    const double *value;
} Matrix;

typedef enum { DONE, NO_PIVOT, NO_MEMORY } Status;

/* Of the sum of the `terms`. Whatever the status, `factors` must be released. */
Status pair_lu_factorise(Factors *factors, int32_t pairs, const Matrix *terms, int term_count,
                         const int32_t *order, double threshold);
void pair_lu_release(Factors *factors);

/* In place. `sides` has a row for each equation and `width` columns. */
Status pair_lu_solve(const Factors *factors, double *sides, size_t width, int transposed);
