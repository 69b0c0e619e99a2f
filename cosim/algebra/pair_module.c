/* The Python module `_pair_lu`. It checks every array, so that no argument can make it stray in memory. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "pair_lu.h"

#define MOST_TERMS 2
#define CAPSULE "cosim.algebra.factors"

typedef struct {
    Py_buffer views[1 + 3 * MOST_TERMS];
    int count;
} Borrowed;

/* The items of a contiguous array, or NULL with an exception. `formats` are the struct module's. */
static void *borrow(Borrowed *borrowed, PyObject *array, const char *formats, Py_ssize_t item_size, int flags,
                    Py_ssize_t *length) {
    Py_buffer *view = &borrowed->views[borrowed->count];
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0) return NULL;
    borrowed->count++;
    *length = view->len / item_size;
    if (view->itemsize == item_size && strlen(view->format) == 1 && strchr(formats, view->format[0])) return view->buf;
    return PyErr_Format(PyExc_TypeError, "an array has items of the format '%s'", view->format);
}

static void give_back(Borrowed *borrowed) {
    while (borrowed->count) PyBuffer_Release(&borrowed->views[--borrowed->count]);
}

static int refuse(const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return 0;
}

static int is_permutation(const int32_t *order, Py_ssize_t pairs) {
    char *seen = calloc(pairs + 1, 1);
    Py_ssize_t k = 0;
    while (seen && k < pairs && order[k] >= 0 && order[k] < pairs && !seen[order[k]]) seen[order[k++]] = 1;
    free(seen);
    return (k == pairs && pairs < INT32_MAX / 2) || refuse("the order must name each pair once");
}

static int read_matrix(Borrowed *borrowed, PyObject *arrays, Py_ssize_t size, Matrix *matrix) {
    PyObject *start, *row, *value;
    Py_ssize_t starts, rows, values;
    if (!PyArg_Parse(arrays, "(OOO)", &start, &row, &value) ||
        !(matrix->start = borrow(borrowed, start, "il", 4, 0, &starts)) ||
        !(matrix->row = borrow(borrowed, row, "il", 4, 0, &rows)) ||
        !(matrix->value = borrow(borrowed, value, "d", 8, 0, &values)))
        return 0;
    if (starts != size + 1 || rows != values) return refuse("the matrix must have two columns for each pair");
    int wrong = matrix->start[0] != 0 || matrix->start[size] > rows;
    for (Py_ssize_t k = 0; k < size; k++) wrong |= matrix->start[k] > matrix->start[k + 1];
    for (Py_ssize_t k = 0; k < rows; k++) wrong |= (uint32_t)matrix->row[k] >= (uint32_t)size;
    return !wrong || refuse("the matrix has an index out of range");
}

static void destroy(PyObject *capsule) {
    Factors *factors = PyCapsule_GetPointer(capsule, CAPSULE);
    pair_lu_release(factors);
    free(factors);
}

static PyObject *factorised(Borrowed *borrowed, PyObject *terms, PyObject *order_array, double threshold) {
    Matrix matrices[MOST_TERMS];
    Py_ssize_t pairs, term_count = PyList_Size(terms);
    if (term_count > MOST_TERMS) return PyErr_Format(PyExc_ValueError, "at most %d matrices add up", MOST_TERMS);
    const int32_t *order = borrow(borrowed, order_array, "il", 4, 0, &pairs);
    if (!order || !is_permutation(order, pairs)) return NULL;
    for (int k = 0; k < term_count; k++)
        if (!read_matrix(borrowed, PyList_GetItem(terms, k), 2 * pairs, &matrices[k])) return NULL;
    Factors *factors = malloc(sizeof *factors);
    if (!factors) return PyErr_NoMemory();
    Status status = pair_lu_factorise(factors, (int32_t)pairs, matrices, (int)term_count, order, threshold);
    PyObject *capsule = status == DONE ? PyCapsule_New(factors, CAPSULE, destroy) : NULL;
    if (capsule) return capsule;
    pair_lu_release(factors);
    free(factors);
    return status == NO_PIVOT ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyObject *python_factorise(PyObject *module, PyObject *arguments) {
    PyObject *terms, *order;
    double threshold;
    if (!PyArg_ParseTuple(arguments, "O!Od", &PyList_Type, &terms, &order, &threshold)) return NULL;
    Borrowed borrowed = {.count = 0};
    PyObject *result = factorised(&borrowed, terms, order, threshold);
    give_back(&borrowed);
    return result;
}

static PyObject *python_solve(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *array;
    Py_ssize_t length;
    int transposed;
    if (!PyArg_ParseTuple(arguments, "OOp", &capsule, &array, &transposed)) return NULL;
    const Factors *factors = PyCapsule_GetPointer(capsule, CAPSULE);
    Borrowed borrowed = {.count = 0};
    double *sides = factors ? borrow(&borrowed, array, "d", 8, PyBUF_WRITABLE, &length) : NULL;
    if (sides) {
        Py_ssize_t size = 2 * (Py_ssize_t)factors->pairs;
        if (!borrowed.views[0].ndim || borrowed.views[0].shape[0] != size) refuse("give a row for each equation");
        else if (size && pair_lu_solve(factors, sides, length / size, transposed) != DONE) PyErr_NoMemory();
    }
    give_back(&borrowed);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {
    {"factorise", python_factorise, METH_VARARGS,
     "factorise([(indptr, indices, data), ...], order, threshold): the factors of the sum, or None with no pivot."},
    {"solve", python_solve, METH_VARARGS, "solve(factors, sides, transposed): in place."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_pair_lu", .m_methods = functions};

PyMODINIT_FUNC PyInit__pair_lu(void) { return PyModuleDef_Init(&definition); }
