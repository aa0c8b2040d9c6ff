"""The design that patsy describes, without its zeros."""

import math
from functools import reduce
from typing import Any

import numpy as np
import patsy
from scipy import sparse

# A design that is smaller or fuller than this is as quick when it is dense.
FEWEST_CELLS = 2**22
MOST_FILLED = 0.1


def is_wide(info: patsy.DesignInfo, values: dict[str, Any], rows: int) -> bool:
    columns = len(info.column_names)
    if rows * columns < FEWEST_CELLS:
        return False
    entries = sum(
        math.prod(
            _entries_per_row(values[f.name()], term.contrast_matrices.get(f)) for f in term.factors
        )
        for term in _subterms(info)
    )
    return bool(entries <= MOST_FILLED * columns)


def sparse_design(info: patsy.DesignInfo, values: dict[str, Any], rows: int) -> sparse.csr_array:
    constant, parts = sparse.csr_array(np.ones((rows, 1))), []
    for term in _subterms(info):
        coded = [_coded(values[f.name()], term.contrast_matrices.get(f)) for f in term.factors]
        parts.append(reduce(_interaction, coded) if coded else constant)
    return sparse.csr_array(sparse.hstack(parts, format="csr"))


def _subterms(info: patsy.DesignInfo) -> list[patsy.SubtermInfo]:
    return [subterm for subterms in info.term_codings.values() for subterm in subterms]


def _entries_per_row(value: Any, contrast: patsy.ContrastMatrix | None) -> float:
    if contrast is None:
        return float(value.size / len(value))
    return float(np.count_nonzero(contrast.matrix, axis=1)[value.codes].mean())


def _coded(value: Any, contrast: patsy.ContrastMatrix | None) -> sparse.csr_array:
    if contrast is None:
        return sparse.csr_array(value.reshape(len(value), -1))
    return sparse.csr_array(contrast.matrix, dtype=np.float64)[value.codes]


def _interaction(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Each column of one times each of the other; as in patsy, those of `first` change faster."""
    rows, width = first.shape
    partners = second[np.repeat(np.arange(rows), np.diff(first.indptr))]
    counts = np.diff(partners.indptr)
    entries = partners.data * first.data.repeat(counts)
    columns = partners.indices * width + first.indices.repeat(counts)
    shape = rows, width * second.shape[1]
    return sparse.csr_array((entries, columns, partners.indptr[first.indptr]), shape)
