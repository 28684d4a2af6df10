//! Sparse Cholesky factorisation with a minimum-degree ordering, by faer.
//!
//! This is a crate of its own so that faer's generic code is compiled once, and not at every
//! change to the core.

pub mod inverse;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::linalg::cholesky::{
    LdltRef, SymbolicCholesky, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

/// Replaces null pivots by 1. Only faer's LDL' does that soundly: its LL' divides by the new
/// pivot but leaves the old one on the diagonal.
fn pinning(signs: &[i8], null_pivot: f64) -> LdltRegularization<'_, f64> {
    LdltRegularization {
        dynamic_regularization_signs: Some(signs),
        dynamic_regularization_delta: 1.0,
        dynamic_regularization_epsilon: null_pivot,
    }
}

/// The factor of a positive semi-definite matrix whose diagonal is at most about 1.
pub struct Cholesky {
    symbolic: SymbolicCholesky<usize>,
    values: Vec<f64>,
}

impl Cholesky {
    /// Factors the matrix whose upper triangle is given by columns, with sorted `indices`.
    ///
    /// A pivot under `null_pivot` is replaced by 1, which pins one coefficient of each null
    /// direction. Returns `None` if the factor would hold more than `max_fill` numbers.
    pub fn new(
        starts: &[usize],
        indices: &[usize],
        entries: &[f64],
        null_pivot: f64,
        max_fill: usize,
    ) -> Option<Self> {
        let size = starts.len() - 1;
        let pattern = SymbolicSparseColMatRef::new_checked(size, size, starts, None, indices);
        let ordering = SymmetricOrdering::Amd;
        let symbolic =
            factorize_symbolic_cholesky(pattern, Side::Upper, ordering, Default::default()).ok()?;
        if symbolic.len_val() > max_fill {
            return None;
        }
        let mut values = vec![0.0; symbolic.len_val()];
        let need = symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
        symbolic
            .factorize_numeric_ldlt(
                &mut values,
                SparseColMatRef::new(pattern, entries),
                Side::Upper,
                pinning(&vec![1; size], null_pivot),
                Par::Seq,
                MemStack::new(&mut MemBuffer::try_new(need).ok()?),
                Default::default(),
            )
            .ok()?;
        Some(Self { symbolic, values })
    }

    /// Solves in place for `columns` right-hand sides, stored one after another.
    pub fn solve(&self, rhs: &mut [f64], columns: usize) {
        let need = self.symbolic.solve_in_place_scratch::<f64>(columns, Par::Seq);
        LdltRef::new(&self.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(rhs, self.symbolic.nrows(), columns),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(need)),
        );
    }
}
