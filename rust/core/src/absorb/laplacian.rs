//! Approximate Cholesky factorisation of a graph Laplacian (Kyng and Sachdeva 2016).
//!
//! Eliminating a node joins its neighbours in a clique. Keeping a random tree with the same
//! expectation in its place leaves a factor about as sparse as the graph, yet close enough to the
//! exact one that CG needs a few dozen steps on a graph of any shape. The seed is fixed.

use multiversion::multiversion;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::sparse::{RowBuilder, Sparse};
use crate::Lanes;

/// A clique this small adds no more edges than its centre takes away, so it is kept whole.
const EXACT_CLIQUE: usize = 3;
/// Nodes of higher degree are not told apart.
const MAX_DEGREE: usize = 1024;

pub struct GraphFactor {
    /// The nodes in the order of elimination.
    order: Vec<u32>,
    /// For each of them, its neighbours at that time and their shares of its weight.
    shares: Sparse,
    /// For each node, one over its pivot.
    inverse: Vec<f64>,
}

/// Emits edges whose Laplacian is, in expectation, that of the clique w_i w_j / Σw.
pub fn sample_clique(
    nodes: &mut [(u32, f64)],
    random: &mut impl Rng,
    mut edge: impl FnMut(u32, u32, f64),
) {
    let total: f64 = nodes.iter().map(|node| node.1).sum();
    if total <= 0.0 {
        return;
    }
    if nodes.len() <= EXACT_CLIQUE {
        for (i, a) in nodes.iter().enumerate() {
            nodes[..i].iter().for_each(|b| edge(a.0, b.0, a.1 / total * b.1));
        }
        return;
    }
    // Each node picks one heavier node, with chances in proportion to their weights.
    nodes.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut heavier = nodes[0].1;
    for i in 1..nodes.len() {
        let (node, weight) = nodes[i];
        let draw = random.random::<f64>() * heavier;
        let picked = nodes[..i - 1].partition_point(|running| running.1 <= draw);
        edge(node, nodes[picked].0, weight / total * heavier);
        heavier += weight;
        nodes[i].1 = heavier;
    }
}

/// The nodes by their degree. A node's degree is checked again when it comes up.
struct Queue {
    buckets: Vec<Vec<u32>>,
    lowest: usize,
}

impl Queue {
    fn push(&mut self, node: u32, degree: usize) {
        let degree = degree.min(MAX_DEGREE);
        self.buckets[degree].push(node);
        self.lowest = self.lowest.min(degree);
    }

    fn pop(&mut self) -> Option<(u32, usize)> {
        loop {
            match self.buckets.get_mut(self.lowest)?.pop() {
                Some(node) => return Some((node, self.lowest)),
                None => self.lowest += 1,
            }
        }
    }
}

impl GraphFactor {
    /// Nodes without edges, and the `grounded` ones (one in each connected component), are never
    /// eliminated: they keep their entry of `inverse`.
    pub fn new(
        edges: impl Iterator<Item = (u32, u32, f64)> + Clone,
        grounded: &[bool],
        mut inverse: Vec<f64>,
    ) -> Self {
        let size = inverse.len();
        let mut degree = vec![0; size];
        edges.clone().for_each(|(a, b, _)| [a, b].iter().for_each(|&v| degree[v as usize] += 1));
        let mut neighbours: Vec<_> =
            degree.iter().map(|&d| Vec::with_capacity(d + d / 2)).collect();
        edges.for_each(|(a, b, weight)| {
            neighbours[a as usize].push((b, weight));
            neighbours[b as usize].push((a, weight));
        });
        let mut queue = Queue { buckets: vec![Vec::new(); MAX_DEGREE + 1], lowest: 0 };
        for node in (0..size).filter(|&node| degree[node] > 0) {
            queue.push(node as u32, degree[node]);
        }

        let mut random = Pcg64Mcg::seed_from_u64(0);
        let (mut order, mut shares) = (Vec::new(), RowBuilder::new(size));
        let (mut gone, mut around) = (vec![false; size], Vec::new());
        while let Some((node, queued)) = queue.pop() {
            let v = node as usize;
            if gone[v] || grounded[v] || queued != degree[v].min(MAX_DEGREE) {
                continue;
            }
            gone[v] = true;
            let mut own = std::mem::take(&mut neighbours[v]);
            own.retain(|&(other, _)| !gone[other as usize]);
            own.iter().for_each(|&(other, _)| degree[other as usize] -= 1);
            let total: f64 = own.iter().map(|edge| edge.1).sum();
            if total >= f64::MIN_POSITIVE {
                inverse[v] = total.recip();
            }
            shares.add(inverse[v], own);
            shares.end_row();
            around.clear();
            around.extend(shares.matrix.row(order.len()).map(|(v, share)| (v, share * total)));
            order.push(node);
            sample_clique(&mut around, &mut random, |a, b, weight| {
                for (from, to) in [(a, b), (b, a)] {
                    neighbours[from as usize].push((to, weight));
                    degree[from as usize] += 1;
                }
            });
            around.iter().for_each(|&(other, _)| queue.push(other, degree[other as usize]));
        }
        Self { order, shares: shares.matrix, inverse }
    }

    pub fn solve(&self, x: &mut [Lanes]) {
        substitute(self, x);
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn substitute(factor: &GraphFactor, x: &mut [Lanes]) {
    for (turn, &node) in factor.order.iter().enumerate() {
        let own = x[node as usize];
        for (other, share) in factor.shares.row(turn) {
            x[other as usize] += own * share;
        }
    }
    x.iter_mut().zip(&factor.inverse).for_each(|(x, &inverse)| *x = *x * inverse);
    for (turn, &node) in factor.order.iter().enumerate().rev() {
        let mut own = x[node as usize];
        for (other, share) in factor.shares.row(turn) {
            own += x[other as usize] * share;
        }
        x[node as usize] = own;
    }
}
