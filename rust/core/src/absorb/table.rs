//! The reduced system of effects with few levels, from a dense cross-table of all of them.
//! One pass over the rows, in any order, builds it; no solve then touches the rows.

use super::basis::Component;
use super::reduced::{Effort, Elimination, Reduced, Shape};
use super::sparse::Sparse;
use crate::dense::{Matrix, add_scaled};
use crate::lanes::{add_to, axpy};
use crate::parallel::{self, BLOCK};
use crate::{Lanes, Result};

pub struct Table {
    shape: Shape,
    lead_inverse: Vec<f64>,
    /// C, and below it the upper triangle of B without its diagonal.
    cross: Matrix,
    schur: Matrix,
}

impl Table {
    /// Whether the table is small beside the rows that it stands for.
    pub fn suits(rows: usize, lead: usize, rest: usize) -> bool {
        rest <= 512 && (lead + rest) * rest <= (rows / 4).max(1 << 13)
    }

    pub fn new(
        lead: &[Component],
        rest: &[Component],
        weights: Option<&[f64]>,
        lead_inverse: Vec<f64>,
        shape: Shape,
    ) -> Self {
        let (top, size) = (lead_inverse.len(), shape.size());
        let cross = cross_table(lead, rest, weights, top, size);
        let mut schur = Matrix::from_fn(size, size, |i, j| cross[(top + i, j)]);
        (0..size).for_each(|i| schur[(i, i)] = shape.norm[i]);
        for (level, &inverse) in lead_inverse.iter().enumerate() {
            let row = cross.row(level);
            for i in (0..size).filter(|&i| row[i] != 0.0) {
                add_scaled(&mut schur.row_mut(i)[i..], -inverse * row[i], &row[i..]);
            }
        }
        let schur = Matrix::from_fn(size, size, |i, j| schur[(i.min(j), i.max(j))]);
        Self { shape, lead_inverse, cross, schur }
    }

    fn upper(&self) -> Sparse {
        let size = self.shape.size();
        let cells = (0..size).flat_map(|i| (i..size).map(move |j| (i, j)));
        let entries = cells.map(|(i, j)| (i as u32, j as u32, self.schur[(i, j)]));
        Sparse::from_triplets(size, entries.filter(|entry| entry.2 != 0.0))
    }
}

fn cross_table(
    lead: &[Component],
    rest: &[Component],
    weights: Option<&[f64]>,
    top: usize,
    size: usize,
) -> Matrix {
    let firsts = lead.iter().map(|a| (a, a.offset, rest));
    let others = rest.iter().enumerate().map(|(at, a)| (a, top + a.offset, &rest[at..]));
    let pairs: Vec<_> = (firsts.chain(others))
        .flat_map(|(a, row, later)| later.iter().map(move |b| (a, b, row * size + b.offset)))
        .filter(|(a, b, _)| a.effect != b.effect)
        .collect();
    let segments = parallel::segments(lead[0].factor.len(), (top + size) * size / 4);
    let parts = parallel::map(segments, |segment| {
        let mut table = Matrix::zeros(top + size, size);
        let mut products = [0.0; BLOCK];
        for block in parallel::blocks(segment) {
            for &(a, b, corner) in &pairs {
                products.fill(1.0);
                let values = [&a.values, &b.values].map(|values| values.as_ref().map(|v| &v[..]));
                for values in values.into_iter().chain([weights]).flatten() {
                    products.iter_mut().zip(&values[block.clone()]).for_each(|(p, v)| *p *= v);
                }
                let cells = &mut table.values[corner..];
                let codes =
                    a.factor.codes[block.clone()].iter().zip(&b.factor.codes[block.clone()]);
                for ((&i, &j), product) in codes.zip(&products) {
                    cells[i as usize * size + j as usize] += product;
                }
            }
        }
        table
    });
    let total = parts.into_iter().reduce(|mut total, part| {
        add_to(&mut total.values, &part.values);
        total
    });
    total.unwrap_or_else(|| Matrix::zeros(top + size, size))
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn row_times(row: &[f64], x: &[Lanes]) -> Lanes {
    row.iter().zip(x).fold(Lanes::ZERO, |sum, (&entry, &x)| sum + x * entry)
}

impl Reduced for Table {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn apply(&self, x: &[Lanes]) -> Result<Vec<Lanes>> {
        Ok((0..x.len()).map(|i| row_times(self.schur.row(i), x)).collect())
    }

    fn explicit(&self, _: Effort) -> Result<Option<Sparse>> {
        Ok(Some(self.upper()))
    }

    fn sampled(&self) -> Result<Sparse> {
        Ok(self.upper())
    }

    fn explicit_cost(&self) -> Option<usize> {
        Some(0)
    }
}

impl Elimination for Table {
    fn spread(&self, lead: &[Lanes]) -> Vec<Lanes> {
        let mut out = vec![Lanes::ZERO; self.shape.size()];
        let mut row = out.clone();
        for (level, &coefficient) in lead.iter().enumerate() {
            row.iter_mut().zip(self.cross.row(level)).for_each(|(row, &c)| *row = Lanes::splat(c));
            axpy(&mut out, coefficient, &row);
        }
        out
    }

    fn back_substitute(&self, rest: &[Lanes], lead: &mut [Lanes]) {
        for (level, coefficient) in lead.iter_mut().enumerate() {
            *coefficient -= row_times(self.cross.row(level), rest) * self.lead_inverse[level];
        }
    }
}
