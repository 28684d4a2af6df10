//! The meats of sandwich variances.

use fixest_core::vcov;
use pyo3::prelude::*;

use crate::convert::{Table, table};
use crate::linear::PyScores;
use crate::runtime::run;
use crate::sample::PyFactor;

#[pyfunction]
fn heteroskedastic<'py>(py: Python<'py>, scores: &PyScores) -> PyResult<Table<'py>> {
    table(py, run(py, scores.work(), |control| vcov::heteroskedastic(&scores.0, control))?)
}

#[pyfunction]
fn clustered<'py>(py: Python<'py>, scores: &PyScores, clusters: PyFactor) -> PyResult<Table<'py>> {
    table(py, run(py, scores.work(), |control| vcov::clustered(&scores.0, &clusters.0, control))?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(heteroskedastic, module)?)?;
    module.add_function(wrap_pyfunction!(clustered, module)?)
}
