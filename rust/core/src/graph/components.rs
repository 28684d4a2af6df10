//! Connected components: two levels are linked when some row has both.

use std::cmp::Reverse;

use crate::factor::Factor;
use crate::rows::NONE;
use crate::sets::DisjointSets;

/// For each factor, the component of each level. Components count from 0 by falling number of
/// rows; of two that are equally large, the one that has the earlier row comes first.
pub fn components(factors: &[&Factor]) -> Vec<Vec<u32>> {
    let Some((first, others)) = factors.split_first() else { return Vec::new() };
    let mut sets = DisjointSets::new(first.levels());
    // Each level of another factor stands for the first level of `first` that it meets.
    let anchors = others.iter().map(|other| {
        let mut anchor = vec![NONE; other.levels()];
        for (&own, &level) in first.codes.iter().zip(&other.codes) {
            match anchor[level as usize] {
                NONE => anchor[level as usize] = own,
                met if met != own => sets.join(met as usize, own as usize),
                _ => {}
            }
        }
        anchor
    });
    let anchors: Vec<Vec<u32>> = anchors.collect();
    let numbers = numbered(&mut sets, first);
    let others = anchors.iter().map(|anchor| anchor.iter().map(|&a| numbers[a as usize]).collect());
    std::iter::once(numbers.clone()).chain(others).collect()
}

/// The number of each level's set, in the order that `components` describes.
fn numbered(sets: &mut DisjointSets, factor: &Factor) -> Vec<u32> {
    let roots: Vec<usize> = (0..factor.levels()).map(|level| sets.find(level)).collect();
    let mut sizes = vec![(0, NONE); roots.len()];
    for ((&root, count), first) in roots.iter().zip(&factor.counts).zip(factor.first_positions()) {
        sizes[root] = (sizes[root].0 + count, sizes[root].1.min(first));
    }
    let mut order: Vec<usize> = (0..roots.len()).filter(|&level| roots[level] == level).collect();
    order.sort_unstable_by_key(|&root| (Reverse(sizes[root].0), sizes[root].1));
    let mut numbers = vec![0; roots.len()];
    (0..).zip(order).for_each(|(number, root)| numbers[root] = number);
    roots.into_iter().map(|root| numbers[root]).collect()
}
