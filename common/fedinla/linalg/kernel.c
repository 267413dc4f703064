/* A supernodal Cholesky factor, its solves and its selected inverse, on SciPy's BLAS. `compiled.py` calls them.
 *
 * A block has the columns J and, below them, the rows R. Its panel is [L_JJ; L_RJ] in column-major order. Nothing here
 * allocates or keeps state, so any number of threads may work at once, each on arrays of its own.
 */

#include <stdint.h>
#include <string.h>

typedef int64_t Index;

enum { FEW_OPERATIONS = 512 }; /* take less time than the calls of BLAS that they would be cut into */

/* As `_Structure` in compiled.py. */
typedef struct {
    const Index *starts;     /* of each block's columns, and then the size */
    const Index *row_starts; /* of each block's part of `rows` */
    const Index *rows;
    const Index *offsets;    /* of each block's panel */
    const Index *owners;     /* the block of each column */
    Index strip;             /* the columns of an R x R matrix that are held at a time */
    void (*gemm)(const char *, const char *, int *, int *, int *, double *, const double *, int *, const double *,
                 int *, double *, double *, int *);
    void (*gemv)(const char *, int *, int *, double *, const double *, int *, const double *, int *, double *,
                 double *, int *);
    void (*trsv)(const char *, const char *, const char *, int *, const double *, int *, double *, int *);
    void (*potrf)(const char *, int *, double *, int *, int *);
} Structure;

typedef struct {
    Index start, offset;
    int width, below, height;
    const Index *rows;
} Block;

static Block block_at(const Structure *s, Index k) {
    int width = (int)(s->starts[k + 1] - s->starts[k]), below = (int)(s->row_starts[k + 1] - s->row_starts[k]);
    return (Block){s->starts[k], s->offsets[k], width, below, width + below, s->rows + s->row_starts[k]};
}

static int smaller(Index a, Index b) { return (int)(a < b ? a : b); }

/* C (m x n) = alpha op(A) op(B) + beta C, where `ops` has N or T for each of A and B. */
static void product(const Structure *s, const char *ops, int m, int n, int k, double alpha, const double *a, int lda,
                    const double *b, int ldb, double beta, double *c, int ldc) {
    if (m && n) s->gemm(ops, ops + 1, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc);
}

/* As `divide`, column by column. */
static void substitute(int transposed, int m, int n, const double *l, Index ldl, double *b, Index ldb) {
    for (int step = 0; step < n; step++) {
        int j = transposed ? step : n - 1 - step;
        double *restrict solved = b + j * ldb, reciprocal = 1 / l[j + j * ldl];
        for (int i = 0; i < m; i++) solved[i] *= reciprocal;
        for (int k = transposed ? j + 1 : 0; k < (transposed ? n : j); k++) {
            double *restrict column = b + k * ldb, weight = transposed ? l[k + j * ldl] : l[j + k * ldl];
            for (int i = 0; i < m; i++) column[i] -= weight * solved[i];
        }
    }
}

/* B (m x n) = B L^-1 for the `op` N, or B L^-T for T. By halves, since BLAS is far faster in products. */
static void divide(const Structure *s, const char *op, int m, int n, const double *l, int ldl, double *b, int ldb) {
    int half = n / 2, rest = n - half, one = 1;
    double *right = b + (Index)half * ldb;
    const double *corner = l + half + (Index)half * ldl;
    if (!m) return;
    if (m == 1 && ldb == 1) {
        s->trsv("L", *op == 'T' ? "N" : "T", "N", &n, l, &ldl, b, &one);
    } else if (n == 1 || (Index)m * n * n <= FEW_OPERATIONS) {
        substitute(*op == 'T', m, n, l, ldl, b, ldb);
    } else if (*op == 'T') {
        divide(s, op, m, half, l, ldl, b, ldb);
        product(s, "NT", m, rest, half, -1, b, ldb, l + half, ldl, 1, right, ldb);
        divide(s, op, m, rest, corner, ldl, right, ldb);
    } else {
        divide(s, op, m, rest, corner, ldl, right, ldb);
        product(s, "NN", m, half, rest, -1, right, ldb, l + half, ldl, 1, b, ldb);
        divide(s, op, m, half, l, ldl, b, ldb);
    }
}

/* For rows[from:] of `b`, their `places` in the panel of the block that has rows[from] as a column. It is returned. */
static Block locate(const Structure *s, Block b, int from, int *places) {
    Block owner = block_at(s, s->owners[b.rows[from]]);
    int i = from, next = 0;
    for (; i < b.below && b.rows[i] < owner.start + owner.width; i++) places[i] = (int)(b.rows[i] - owner.start);
    for (; i < b.below; i++) {
        for (int last = owner.below - 1; owner.rows[next] != b.rows[i] && next < last;) {
            int middle = (next + 1 + last) / 2;
            if (owner.rows[middle] <= b.rows[i]) next = middle;
            else last = middle - 1;
        }
        places[i] = owner.width + next++;
    }
    return owner;
}

/* L_JJ of block k, in place. Returns -1, or the column whose pivot is not positive. */
Index factorise_head(const Structure *s, Index k, double *factor) {
    Block b = block_at(s, k);
    int failed_at = 0;
    s->potrf("L", &b.width, factor + b.offset, &b.height, &failed_at);
    return failed_at ? b.start + failed_at - 1 : -1;
}

/* One of `parts` of L_RJ. The strips are the same for any number of parts, and so is the result. */
void divide_tail(const Structure *s, Index k, double *factor, int part, int parts) {
    Block b = block_at(s, k);
    double *head = factor + b.offset;
    int strip = 2 * s->strip;
    for (int from = part * strip; from < b.below; from += parts * strip)
        divide(s, "T", smaller(strip, b.below - from), b.width, head, b.height, head + b.width + from, b.height);
}

/* Subtracts one of `parts` of the columns of L_RJ L_RJ^T from later blocks. `work` holds a strip of the most rows, and
 * `places` that many rows. */
void update_later(const Structure *s, Index k, double *factor, int part, int parts, double *work, int *places) {
    Block b = block_at(s, k), owner = b;
    const double *tail = factor + b.offset + b.width;
    int strip = smaller(s->strip, 16 * (2 + b.below / 128)); /* half of a strip's top square is wasted */
    for (int from = part * strip; from < b.below; from += parts * strip) {
        int length = b.below - from, count = smaller(strip, length);
        product(s, "NT", length, count, b.width, 1, tail + from, b.height, tail + from, b.height, 0, work, length);
        for (int j = from; j < from + count; j++) {
            if (b.rows[j] >= owner.start + owner.width) owner = locate(s, b, j, places);
            double *column = factor + owner.offset + (Index)places[j] * owner.height;
            const double *update = work + (Index)(j - from) * length;
            for (int i = j; i < b.below; i++) column[places[i]] -= update[i - from];
        }
    }
}

/* Those three steps, for the blocks first..last. */
Index factorise(const Structure *s, Index first, Index last, double *factor, double *work, int *places) {
    for (Index k = first; k < last; k++) {
        Index failed_at = factorise_head(s, k, factor);
        if (failed_at >= 0) return failed_at;
        divide_tail(s, k, factor, 0, 1);
        update_later(s, k, factor, 0, 1, work, places);
    }
    return -1;
}

/* X = X L^-T for X (m x size). `work` holds m times the most rows. */
void solve_forward(const Structure *s, Index blocks, const double *factor, int m, double *x, double *work) {
    double unit = 1, zero = 0;
    for (Index k = 0; k < blocks; k++) {
        Block b = block_at(s, k);
        const double *head = factor + b.offset, *tail = head + b.width;
        double *own = x + b.start * m;
        divide(s, "T", m, b.width, head, b.height, own, m);
        if (m == 1) s->gemv("N", &b.below, &b.width, &unit, tail, &b.height, own, &m, &zero, work, &m);
        else product(s, "NT", m, b.below, b.width, 1, own, m, tail, b.height, 0, work, m);
        for (Index i = 0; i < b.below; i++)
            for (int c = 0; c < m; c++) x[b.rows[i] * m + c] -= work[i * m + c];
    }
}

/* X = X L^-1, likewise. */
void solve_back(const Structure *s, Index blocks, const double *factor, int m, double *x, double *work) {
    double unit = 1, minus = -1;
    for (Index k = blocks - 1; k >= 0; k--) {
        Block b = block_at(s, k);
        const double *head = factor + b.offset, *tail = head + b.width;
        double *own = x + b.start * m;
        for (Index i = 0; i < b.below; i++)
            for (int c = 0; c < m; c++) work[i * m + c] = x[b.rows[i] * m + c];
        if (m == 1) s->gemv("T", &b.below, &b.width, &minus, tail, &b.height, work, &m, &unit, own, &m);
        else product(s, "NN", m, b.width, b.below, -1, work, m, tail, b.height, 1, own, m);
        divide(s, "N", m, b.width, head, b.height, own, m);
    }
}

static void mirror_lower(int n, double *a, int lda) {
    for (Index j = 0; j < n; j++)
        for (Index i = j + 1; i < n; i++) a[j + i * lda] = a[i + j * lda];
}

/* Takahashi's recursion on the blocks last - 1 down to first: with Z = -S_RR L_RJ,
 *
 *     S_RJ = Z L_JJ^-1,    S_JJ = (L_JJ^-T - S_RJ^T L_RJ) L_JJ^-1.
 *
 * `inverse` has the factor's shape. A block's own columns are taken by strips, each with the later ones in its R. */
void invert(const Structure *s, Index first, Index last, const double *factor, double *inverse, double *work,
            int *places) {
    for (Index k = last - 1; k >= first; k--) {
        Block b = block_at(s, k), owner = b;
        const double *head = factor + b.offset, *tail = head + b.width;
        double *square = inverse + b.offset, *cross = square + b.width;
        int h = b.height;
        for (int from = 0; from < b.below; from += s->strip) {
            int length = b.below - from, count = smaller(s->strip, length);
            for (int j = from; j < from + count; j++) {
                if (b.rows[j] >= owner.start + owner.width) owner = locate(s, b, j, places);
                const double *column = inverse + owner.offset + (Index)places[j] * owner.height;
                double *gathered = work + (Index)(j - from) * length;
                for (int i = j; i < b.below; i++) gathered[i - from] = column[places[i]];
            }
            mirror_lower(count, work, length);
            product(s, "NN", length, b.width, count, -1, work, length, tail + from, h, from > 0, cross + from, h);
            if (length > count)
                product(s, "TN", count, b.width, length - count, -1, work + count, length, tail + from + count, h, 1,
                        cross + from, h);
        }
        divide(s, "N", b.below, b.width, head, h, cross, h);
        for (int to = b.width, count; to > 0; to -= count) {
            count = smaller(s->strip / 2, to);
            int from = to - count, later = b.width - to;
            const double *corner = head + from + (Index)from * h;
            double *own = square + from + (Index)from * h;
            if (later) {
                product(s, "TN", later, count, h - to, -1, square + to + (Index)to * h, h, corner + count, h, 0,
                        own + count, h);
                divide(s, "N", later, count, corner, h, own + count, h);
            }
            for (Index j = 0; j < count; j++) {
                memset(own + j * h, 0, count * sizeof(double));
                own[j + j * h] = 1;
            }
            divide(s, "T", count, count, corner, h, own, h);
            product(s, "TN", count, count, h - to, -1, own + count, h, corner + count, h, 1, own, h);
            divide(s, "N", count, count, corner, h, own, h);
            mirror_lower(count, own, h);
            for (Index i = count; i < count + later; i++)
                for (Index j = 0; j < count; j++) own[j + i * h] = own[i + j * h];
        }
    }
}
