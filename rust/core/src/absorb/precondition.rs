//! Approximate inverses of the reduced system, from the free one to the exact one.
//!
//! S is singular: a constant can move between two effects within each connected component. Each
//! factor here pins the heaviest level of each component, where rounding noise does least harm.

use fixest_sparse::Cholesky;

use super::laplacian::GraphFactor;
use super::reduced::Shape;
use super::sparse::Sparse;
use crate::dense::Matrix;
use crate::lanes::scale_rows;
use crate::sets::DisjointSets;
use crate::{LANES, Lanes};

/// Up to this size a dense factor is the cheapest.
pub const DENSE: usize = 512;
/// A pivot under this share of its level's weight marks a null direction.
pub const NULL_PIVOT: f64 = 1e-9;

pub enum Preconditioner {
    Jacobi,
    /// The inverse of `Reduced::diagonal`.
    Diagonal(Vec<f64>),
    /// An approximate factor for each effect's own block.
    Graph(GraphFactor),
    /// An exact factor of S scaled on both sides by the vector.
    Dense(Matrix, Vec<f64>),
    Sparse(Box<Cholesky>, Vec<f64>),
}

/// The edges of the graph blocks of an upper triangle.
fn edges<'a>(upper: &'a Sparse, shape: &'a Shape) -> impl Iterator<Item = (u32, u32, f64)> + Clone {
    let rows = shape.graphs.iter().flat_map(|block| block.clone().map(|i| (i as u32, block.end)));
    rows.flat_map(|(i, end)| {
        let row = upper.row(i as usize);
        let within = row.filter(move |&(j, value)| j != i && (j as usize) < end && value != 0.0);
        within.map(move |(j, value)| (i, j, -value))
    })
}

/// Marks the heaviest level of each connected component.
pub fn grounded(upper: &Sparse, shape: &Shape) -> Vec<bool> {
    let mut sets = DisjointSets::new(shape.size());
    edges(upper, shape).for_each(|(a, b, _)| sets.join(a as usize, b as usize));
    let mut heaviest: Vec<usize> = (0..shape.size()).collect();
    let mut grounded = vec![false; shape.size()];
    for level in shape.graphs.iter().cloned().flatten() {
        let best = &mut heaviest[sets.find(level)];
        if shape.norm[level] >= shape.norm[*best] {
            grounded[*best] = false;
            (grounded[level], *best) = (true, level);
        }
    }
    grounded
}

impl Preconditioner {
    pub fn graph(upper: &Sparse, shape: &Shape) -> Self {
        let edges = edges(upper, shape).filter(|edge| edge.2 > 0.0);
        Self::Graph(GraphFactor::new(edges, &grounded(upper, shape), shape.inverse.clone()))
    }

    /// An exact factor, unless it would hold more than `max_fill` numbers.
    pub fn exact(upper: &Sparse, shape: &Shape, max_fill: usize) -> Option<Self> {
        let size = shape.size();
        let scale: Vec<f64> = shape.inverse.iter().map(|inverse| inverse.sqrt()).collect();
        let mut diagonal: Vec<f64> = grounded(upper, shape).into_iter().map(f64::from).collect();
        let scaled =
            upper.triplets().map(|(i, j, v)| (i, j, v * scale[i as usize] * scale[j as usize]));
        scaled.clone().filter(|(i, j, _)| i == j).for_each(|(i, _, v)| diagonal[i as usize] += v);
        let entries =
            scaled.filter(|(i, j, _)| i != j).chain((0..).zip(&diagonal).map(|(i, &v)| (i, i, v)));
        if size <= DENSE {
            let mut matrix = Matrix::zeros(size, size);
            entries.for_each(|(i, j, value)| matrix[(i as usize, j as usize)] = value);
            let mut factor = matrix.cholesky(|_, pivot| pivot > NULL_PIVOT);
            for i in 0..size {
                if factor[(i, i)] == 0.0 {
                    factor[(i, i)] = 1.0;
                }
            }
            return Some(Self::Dense(factor, scale));
        }
        let columns = Sparse::from_triplets(size, entries.map(|(i, j, value)| (j, i, value)));
        let indices: Vec<usize> = columns.indices.iter().map(|&i| i as usize).collect();
        let factor =
            Cholesky::new(&columns.starts, &indices, &columns.values, NULL_PIVOT, max_fill)?;
        Some(Self::Sparse(Box::new(factor), scale))
    }

    /// Replaces `x` by about S⁻¹x.
    pub fn solve(&self, shape: &Shape, x: &mut [Lanes]) {
        match self {
            Self::Jacobi => scale_rows(x, &shape.inverse),
            Self::Diagonal(inverse) => scale_rows(x, inverse),
            Self::Graph(factor) => factor.solve(x),
            Self::Dense(factor, scale) => {
                scale_rows(x, scale);
                substitute(factor, x);
                scale_rows(x, scale);
            }
            Self::Sparse(factor, scale) => {
                let size = x.len();
                let column =
                    |lane: usize| x.iter().zip(scale).map(move |(x, scale)| x.0[lane] * scale);
                let mut columns: Vec<f64> = (0..LANES).flat_map(column).collect();
                factor.solve(&mut columns, LANES);
                for (i, x) in x.iter_mut().enumerate() {
                    *x = Lanes::from_fn(|lane| columns[lane * size + i]) * scale[i];
                }
            }
        }
    }
}

/// Solves R'R x = b in place.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn substitute(factor: &Matrix, x: &mut [Lanes]) {
    for i in 0..x.len() {
        let own = x[i] * factor[(i, i)].recip();
        x[i] = own;
        x.iter_mut().zip(factor.row(i)).skip(i + 1).for_each(|(x, &entry)| *x -= own * entry);
    }
    for i in (0..x.len()).rev() {
        let later = x.iter().zip(factor.row(i)).skip(i + 1);
        x[i] = later.fold(x[i], |left, (&x, &entry)| left - x * entry) * factor[(i, i)].recip();
    }
}
