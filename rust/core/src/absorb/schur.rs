//! Writes out the Schur complement of rows grouped by the lead.
//!
//! S is a signed sum of outer products cc' ("cliques"): minus one for each lead coefficient, over
//! the levels that its rows meet, and plus one for each row. They are multiplied out row by row
//! (Gustavson 1978). The columns of effects with few levels are dense, and are cheaper to get by
//! applying S to unit vectors.

use std::ops::Range;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::basis::Component;
use super::grouped::Grouped;
use super::laplacian::sample_clique;
use super::reduced::{Effort, Reduced, Shape};
use super::sparse::{RowBuilder, Sparse};
use crate::parallel;
use crate::{LANES, Lanes, Result};

/// The most coefficients that are found by unit vectors.
const NARROW: usize = 64;

/// Where the effects with few levels start.
pub fn first_narrow(shape: &Shape) -> usize {
    let mut starts = shape.effects.iter().map(|effect| effect.start);
    starts.find(|start| shape.size() - start <= NARROW).unwrap_or(shape.size())
}

pub fn explicit(system: &Grouped, effort: Effort) -> Result<Option<Sparse>> {
    let (shape, rows) = (system.shape(), system.rows());
    let (size, narrow) = (shape.size(), first_narrow(shape));
    let wide = &system.rest[..system.rest.partition_point(|c| c.offset < narrow)];
    let shares = if wide.is_empty() { Vec::new() } else { system.shares(size) };
    let per_share = |per_row: usize, floor: usize| (per_row * rows + floor) / shares.len().max(1);
    let (products, entries) = match effort {
        Effort::Modest => (per_share(24, 1 << 20), per_share(2, 1 << 18)),
        Effort::Utmost => (per_share(400, 1 << 30), per_share(4, 1 << 25)),
    };
    let by_row = wide.iter().any(|component| component.effect != wide[0].effect);
    let parts = parallel::map(shares, |levels| {
        Cliques::new(system, wide, levels, by_row, products)?.multiply(entries)
    });
    let Some(mut parts) = parts.into_iter().collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };

    let diagonal = (0..narrow).filter(|_| !by_row).map(|i| (i as u32, i as u32, shape.norm[i]));
    let mut others: Vec<_> = diagonal.collect();
    for first in (narrow..size).step_by(LANES) {
        let unit = |i| Lanes::from_fn(|lane| f64::from(i == first + lane));
        let columns = system.apply(&(0..size).map(unit).collect::<Vec<_>>())?;
        for (i, row) in columns.iter().enumerate() {
            let entries = (first..size).zip(row.0).filter(|&(j, value)| j >= i && value != 0.0);
            others.extend(entries.map(|(j, value)| (i as u32, j as u32, value)));
        }
    }
    parts.push(Sparse::from_triplets(size, others.iter().copied()));
    Ok(Some(Sparse::sum(size, &parts)))
}

/// Replaces each lead level's clique by a random tree with the same expectation.
pub fn sampled(system: &Grouped) -> Sparse {
    let shape = system.shape();
    let parts = parallel::map(system.shares(shape.size()), |levels| {
        let mut random = Pcg64Mcg::seed_from_u64(levels.start as u64);
        let (mut meeting, mut edges) = (Meeting::new(shape.size()), Vec::new());
        for component in system.rest.iter().filter(|c| shape.graphs.contains(&c.range())) {
            for level in levels.clone() {
                let met = meeting.of(system, std::slice::from_ref(component), 0, level);
                sample_clique(met, &mut random, |a, b, w| edges.push((a.min(b), a.max(b), -w)));
            }
        }
        Sparse::from_triplets(shape.size(), edges.iter().copied())
    });
    Sparse::sum(shape.size(), &parts)
}

/// One row of C: the coefficients that a level of the lead meets, and by how much.
struct Meeting {
    met: Vec<(u32, f64)>,
    place: Vec<u32>,
}

impl Meeting {
    fn new(size: usize) -> Self {
        Self { met: Vec::new(), place: vec![0; size] }
    }

    fn of(
        &mut self,
        system: &Grouped,
        among: &[Component],
        lead: usize,
        level: usize,
    ) -> &mut [(u32, f64)] {
        self.met.clear();
        for component in among {
            for row in system.rows_of(level) {
                let index = component.index(row);
                let amount =
                    system.weight(row) * system.lead_value(lead, row) * component.value(row);
                match self.met.get_mut(self.place[index] as usize) {
                    Some(entry) if entry.0 as usize == index => entry.1 += amount,
                    _ => {
                        self.place[index] = self.met.len() as u32;
                        self.met.push((index as u32, amount));
                    }
                }
            }
        }
        &mut self.met
    }
}

/// Cliques as the rows of a matrix, each sorted by coefficient.
struct Cliques {
    members: Sparse,
    factors: Vec<f64>,
    /// What the cliques of one member add to the diagonal; they need not be stored.
    diagonal: Vec<f64>,
    products: usize,
}

impl Cliques {
    /// The cliques of some levels of the lead, unless they need more than `products` products.
    fn new(
        system: &Grouped,
        wide: &[Component],
        levels: Range<usize>,
        by_row: bool,
        products: usize,
    ) -> Option<Self> {
        let size = system.shape().size();
        let mut meeting = Meeting::new(size);
        let members = RowBuilder::new(0).matrix;
        let mut cliques =
            Self { members, factors: Vec::new(), diagonal: vec![0.0; size], products: 0 };
        for level in levels {
            for lead in 0..system.lead.len() {
                let met = meeting.of(system, wide, lead, level);
                met.sort_unstable_by_key(|entry| entry.0);
                cliques.push(-system.lead_inverse[lead * system.levels() + level], met);
            }
            for row in system.rows_of(level).filter(|_| by_row) {
                meeting.met.clear();
                meeting.met.extend(wide.iter().map(|c| (c.index(row) as u32, c.value(row))));
                cliques.push(system.weight(row), &meeting.met);
            }
            if cliques.products > products || cliques.members.entries() > u32::MAX as usize {
                return None;
            }
        }
        Some(cliques)
    }

    fn push(&mut self, factor: f64, members: &[(u32, f64)]) {
        if factor == 0.0 {
            return;
        }
        if let [(index, value)] = *members {
            self.diagonal[index as usize] += factor * value * value;
            return;
        }
        self.members.indices.extend(members.iter().map(|member| member.0));
        self.members.values.extend(members.iter().map(|member| member.1));
        self.members.starts.push(self.members.entries());
        self.factors.push(factor);
        self.products += members.len() * (members.len() + 1) / 2;
    }

    /// The upper triangle of their sum, unless it has more than `entries` entries.
    fn multiply(self, entries: usize) -> Option<Sparse> {
        let (size, members) = (self.diagonal.len(), &self.members);
        // For each coefficient: from its place in each of its cliques to that clique's end.
        let tails = (0..members.size()).flat_map(|clique| {
            let (span, factor) = (members.span(clique), self.factors[clique]);
            span.map(move |at| (members.indices[at], at as u32, factor))
        });
        let tails = Sparse::from_triplets(size, tails);
        let mut ends = vec![0; members.entries()];
        for clique in 0..members.size() {
            ends[members.span(clique)].fill(members.starts[clique + 1] as u32);
        }
        let mut sum = RowBuilder::new(size);
        for row in 0..size {
            if self.diagonal[row] != 0.0 {
                sum.add(1.0, [(row as u32, self.diagonal[row])]);
            }
            for (at, factor) in tails.row(row) {
                let at = at as usize;
                sum.add(factor * members.values[at], members.slice(at..ends[at] as usize));
            }
            sum.end_row();
            if sum.matrix.entries() > entries {
                return None;
            }
        }
        Some(sum.matrix)
    }
}
