//! The entries of a sparse matrix's inverse that lie in the pattern of its Cholesky factor.
//!
//! For a block of columns J of L with the rows P below it, and Y = L_PJ L_JJ⁻¹, the inverse has
//! Z_PJ = −Z_PP Y and Z_JJ = (L_JJ L_JJ')⁻¹ − Y'Z_PJ (Takahashi, Fagan and Chen 1973). Z_PP lies in
//! the pattern, so Z can overwrite L from the last column to the first.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::{self, SymbolicSupernodalCholesky};
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};

/// The columns that are inverted at a time.
const PANEL: usize = 256;

/// A supernodal factor, as `Cholesky::new` describes it.
pub struct Factored {
    symbolic: SymbolicCholesky<usize>,
    values: Vec<f64>,
    null_pivots: usize,
}

pub struct SelectedInverse {
    factor: Factored,
    /// Each column's place in the factor, and each place's supernode.
    places: Vec<usize>,
    owners: Vec<usize>,
}

impl Factored {
    pub fn new(
        starts: &[usize],
        indices: &[usize],
        entries: &[f64],
        null_pivot: f64,
        max_fill: usize,
    ) -> Option<Self> {
        let size = starts.len() - 1;
        let pattern = SymbolicSparseColMatRef::new_checked(size, size, starts, None, indices);
        let supernodal_flop_ratio_threshold = SupernodalThreshold(-1.0);
        let params =
            CholeskySymbolicParams { supernodal_flop_ratio_threshold, ..Default::default() };
        let symbolic =
            factorize_symbolic_cholesky(pattern, Side::Upper, SymmetricOrdering::Amd, params)
                .ok()?;
        let SymbolicCholeskyRaw::Supernodal(nodes) = symbolic.raw() else { return None };
        if symbolic.len_val() > max_fill {
            return None;
        }
        // The supernodal routine alone reports its null pivots, and it wants the permuted matrix.
        let places = symbolic.perm()?.arrays().1;
        let mut lower = Vec::with_capacity(indices.len());
        for (column, span) in starts.windows(2).enumerate() {
            lower.extend((span[0]..span[1]).map(|at| {
                let (a, b) = (places[column], places[indices[at]]);
                (a.min(b) as u32, a.max(b) as u32, entries[at])
            }));
        }
        lower.sort_unstable_by_key(|entry| (entry.0, entry.1));
        let starts =
            Vec::from_iter((0..=size).map(|j| lower.partition_point(|e| (e.0 as usize) < j)));
        let (indices, entries): (Vec<_>, Vec<_>) =
            lower.into_iter().map(|e| (e.1 as usize, e.2)).unzip();
        let pattern = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, &indices);
        let mut values = vec![0.0; symbolic.len_val()];
        let need = supernodal::factorize_supernodal_numeric_ldlt_scratch::<usize, f64>(
            nodes,
            Par::Seq,
            Default::default(),
        );
        let report = supernodal::factorize_supernodal_numeric_ldlt(
            &mut values,
            SparseColMatRef::new(pattern, &entries),
            crate::pinning(&vec![1; size], null_pivot),
            nodes,
            Par::Seq,
            MemStack::new(&mut MemBuffer::try_new(need).ok()?),
            Default::default(),
        );
        let null_pivots = report.ok()?.dynamic_regularization_count;
        // From LDL', which has D on the diagonal, to LL'.
        for (node, span) in nodes.col_ptr_for_val().windows(2).enumerate() {
            let width = nodes.supernode_end()[node] - nodes.supernode_begin()[node];
            let height = (span[1] - span[0]) / width;
            for (j, column) in values[span[0]..span[1]].chunks_mut(height).enumerate() {
                let root = std::mem::replace(&mut column[j], 1.0).sqrt();
                column[j..].iter_mut().for_each(|entry| *entry *= root);
            }
        }
        Some(Self { null_pivots, symbolic, values })
    }

    /// The pivots that were replaced by 1.
    pub fn null_pivots(&self) -> usize {
        self.null_pivots
    }

    /// Returns `None` as soon as `proceed` says no.
    pub fn invert(mut self, proceed: impl Fn() -> bool) -> Option<SelectedInverse> {
        let nodes = supernodes(&self.symbolic);
        let width = |node: usize| nodes.supernode_end()[node] - nodes.supernode_begin()[node];
        let owners =
            (0..nodes.n_supernodes()).flat_map(|node| std::iter::repeat_n(node, width(node)));
        let (owners, mut room) = (Vec::from_iter(owners), Vec::new());
        for node in (0..nodes.n_supernodes()).rev() {
            let (pattern, width) = (nodes.supernode(node).pattern(), width(node));
            let outer = gather(nodes, &owners, &self.values, pattern, &mut room);
            let own =
                &mut self.values[nodes.col_ptr_for_val()[node]..nodes.col_ptr_for_val()[node + 1]];
            let mut own = MatMut::from_column_major_slice_mut(own, width + pattern.len(), width);
            for first in (0..width).step_by(PANEL).rev() {
                proceed().then_some(())?;
                let tail = own.rb_mut().get_mut(first.., first..);
                invert_panel(tail, PANEL.min(width - first), outer);
            }
        }
        let places = self.symbolic.perm()?.arrays().1.to_vec();
        Some(SelectedInverse { factor: self, places, owners })
    }
}

fn supernodes(symbolic: &SymbolicCholesky<usize>) -> &SymbolicSupernodalCholesky<usize> {
    match symbolic.raw() {
        SymbolicCholeskyRaw::Supernodal(nodes) => nodes,
        SymbolicCholeskyRaw::Simplicial(_) => unreachable!("`Factored::new` refuses it"),
    }
}

/// Where a supernode keeps a row of its columns, if it has that row.
fn row_in(nodes: &SymbolicSupernodalCholesky<usize>, node: usize, row: usize) -> Option<usize> {
    let (begin, end) = (nodes.supernode_begin()[node], nodes.supernode_end()[node]);
    if row < end {
        return Some(row - begin);
    }
    Some(end - begin + nodes.supernode(node).pattern().binary_search(&row).ok()?)
}

/// Where the values of a column of a supernode start.
fn column_in(nodes: &SymbolicSupernodalCholesky<usize>, node: usize, column: usize) -> usize {
    let (begin, end) = (nodes.supernode_begin()[node], nodes.supernode_end()[node]);
    let height = end - begin + nodes.supernode(node).pattern().len();
    nodes.col_ptr_for_val()[node] + (column - begin) * height
}

/// The lower triangle of the inverse between the rows of `pattern`.
fn gather<'a>(
    nodes: &SymbolicSupernodalCholesky<usize>,
    owners: &[usize],
    values: &[f64],
    pattern: &[usize],
    room: &'a mut Vec<f64>,
) -> MatRef<'a, f64> {
    let size = pattern.len();
    room.resize(room.len().max(size * size), 0.0);
    let (mut rows, mut owner) = (vec![None; size], usize::MAX);
    for (j, &column) in pattern.iter().enumerate() {
        if owners[column] != owner {
            owner = owners[column];
            (j..size).for_each(|i| rows[i] = row_in(nodes, owner, pattern[i]));
        }
        let source = &values[column_in(nodes, owner, column)..];
        for (out, row) in room[j * size..][j..size].iter_mut().zip(&rows[j..]) {
            *out = row.map_or(f64::NAN, |row| source[row]);
        }
    }
    MatRef::from_column_major_slice(&room[..size * size], size, size)
}

/// Inverts the first `width` columns of a supernode's tail, whose other columns are done.
fn invert_panel(tail: MatMut<'_, f64>, width: usize, outer: MatRef<'_, f64>) {
    let (mut diagonal, _, mut below, done) = tail.split_at_mut(width, width);
    let mut inverse = Mat::<f64>::identity(width, width);
    solve_lower_triangular_in_place(diagonal.rb(), inverse.as_mut(), Par::Seq);
    let mut y = Mat::<f64>::zeros(below.nrows(), width);
    matmul(y.as_mut(), Accum::Replace, below.rb(), inverse.as_ref(), 1.0, Par::Seq);

    let inside = done.ncols();
    let (inner, across) = done.rb().split_at_row(inside);
    let (y_inner, y_outer) = y.as_ref().split_at_row(inside);
    let (mut z_inner, mut z_outer) = below.rb_mut().split_at_row_mut(inside);
    matmul(z_inner.rb_mut(), Accum::Replace, across.transpose(), y_outer, -1.0, Par::Seq);
    matmul(z_outer.rb_mut(), Accum::Replace, across, y_inner, -1.0, Par::Seq);
    subtract_symmetric(z_inner, inner, y_inner);
    subtract_symmetric(z_outer, outer, y_outer);

    let inverse = inverse.as_ref();
    matmul(diagonal.rb_mut(), Accum::Replace, inverse.transpose(), inverse, 1.0, Par::Seq);
    matmul(diagonal, Accum::Add, y.as_ref().transpose(), below.rb(), -1.0, Par::Seq);
}

/// Takes Ay off `out`, for the symmetric A whose lower triangle is given.
fn subtract_symmetric(mut out: MatMut<'_, f64>, lower: MatRef<'_, f64>, y: MatRef<'_, f64>) {
    let full = BlockStructure::Rectangular;
    let halves = [
        (lower, BlockStructure::TriangularLower),
        (lower.transpose(), BlockStructure::StrictTriangularUpper),
    ];
    for (half, shape) in halves {
        triangular::matmul(out.rb_mut(), full, Accum::Add, half, shape, y, full, -1.0, Par::Seq);
    }
}

impl SelectedInverse {
    /// The entry at a place where the matrix has one, even a zero; elsewhere it may be NaN.
    pub fn get(&self, row: usize, column: usize) -> f64 {
        let nodes = supernodes(&self.factor.symbolic);
        let (a, b) = (self.places[row], self.places[column]);
        let (column, owner) = (a.min(b), self.owners[a.min(b)]);
        let row = row_in(nodes, owner, a.max(b));
        row.map_or(f64::NAN, |row| self.factor.values[column_in(nodes, owner, column) + row])
    }
}
