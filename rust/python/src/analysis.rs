//! Analysis of the fixed effects themselves.

use fixest_core::dense::Matrix;
use fixest_core::factor::Factor;
use fixest_core::graph;
use numpy::PyReadonlyArray2;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::convert::{Table, Vector, table, vector};
use crate::linear::PyAbsorber;
use crate::runtime::run;
use crate::sample::PyFactor;

fn borrowed(factors: &[PyFactor]) -> Vec<&Factor> {
    factors.iter().map(|factor| &*factor.0).collect()
}

#[pyfunction]
fn components(py: Python<'_>, factors: Vec<PyFactor>) -> PyResult<Vec<Vector<'_, u32>>> {
    let work = factors.iter().map(|factor| factor.0.len()).sum();
    let found = run(py, work, |_| Ok(graph::components::components(&borrowed(&factors))))?;
    Ok(found.into_iter().map(|numbers| vector(py, numbers)).collect())
}

#[pyfunction]
fn solve<'py>(
    py: Python<'py>,
    absorber: PyAbsorber,
    rhs: Vec<PyReadonlyArray2<'py, f64>>,
) -> PyResult<Vec<Table<'py>>> {
    let rows = rhs.first().map_or(0, |first| first.as_array().nrows());
    let levels = || absorber.0.sample.effects.iter().map(|effect| effect.factor.levels());
    if !rhs.iter().map(|part| part.as_array().dim()).eq(levels().map(|levels| (rows, levels))) {
        return Err(PyValueError::new_err("expected a (count, levels) array for each effect"));
    }
    let mut values: Vec<Vec<f64>> =
        rhs.iter().map(|part| part.as_array().iter().copied().collect()).collect();
    run(py, absorber.0.len() * rows, |control| {
        graph::normal::solve(&absorber.0, &mut values, rows, control)
    })?;
    let parts = values.into_iter().zip(levels());
    parts.map(|(values, columns)| table(py, Matrix { rows, columns, values })).collect()
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(components, module)?)?;
    module.add_function(wrap_pyfunction!(solve, module)?)
}
