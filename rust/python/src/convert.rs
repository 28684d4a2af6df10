//! Between the core's vectors and matrices and NumPy's.

use fixest_core::dense::Matrix;
use numpy::{Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

pub type Vector<'py, T = f64> = Bound<'py, PyArray1<T>>;
pub type Table<'py> = Bound<'py, PyArray2<f64>>;

pub fn vector<T: Element>(py: Python<'_>, values: Vec<T>) -> Vector<'_, T> {
    PyArray1::from_vec(py, values)
}

pub fn table(py: Python<'_>, matrix: Matrix) -> PyResult<Table<'_>> {
    vector(py, matrix.values).reshape([matrix.rows, matrix.columns])
}

/// A copy of an array that must have `len` entries.
pub fn owned<T: Element + Copy>(values: &PyReadonlyArray1<'_, T>, len: usize) -> PyResult<Vec<T>> {
    let values = values.as_array();
    if values.len() != len {
        return Err(PyValueError::new_err(format!("expected {len} values, got {}", values.len())));
    }
    Ok(values.to_vec())
}
