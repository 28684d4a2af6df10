//! The meats of sandwich variances, from a model's `Scores`. Small-sample corrections and the
//! product with the bread are the caller's.

use crate::dense::Matrix;
use crate::factor::{Factor, GroupSums};
use crate::gram::{Gram, Panels};
use crate::lanes::scale_rows;
use crate::parallel::{self, BLOCK};
use crate::scores::Scores;
use crate::{Control, Lanes, Result};

/// Σ s_i s_i'. A row with frequency weight f stands for f rows, each with 1/f of its score.
pub fn heteroskedastic(scores: &Scores, control: &Control) -> Result<Matrix> {
    let sample = &scores.within.absorber.sample;
    let copies = sample.weights.as_ref().filter(|_| sample.removal.frequency);
    let gram = scores.within.fold_gram(
        &scores.view(),
        scores.panels(),
        |gram, block, rows| {
            let mut room = [0.0; BLOCK];
            let squares = scores.multipliers(block.clone(), rows, &mut room);
            for (square, i) in squares.iter_mut().zip(block) {
                *square *= *square / copies.map_or(1.0, |copies| copies[i]);
            }
            gram.add(rows, Some(squares));
        },
        control,
    )?;
    Ok(gram.symmetric(scores.width()))
}

/// Each cluster's sum of scores, by panel and then by cluster.
pub fn cluster_sums(
    scores: &Scores,
    clusters: &Factor,
    control: &Control,
) -> Result<Vec<Vec<Lanes>>> {
    let parts = scores.within.fold(
        &scores.view(),
        clusters.state(),
        |segment| (0..scores.panels()).map(|_| clusters.accumulator(segment)).collect(),
        |sums: &mut Vec<GroupSums<Lanes>>, block, rows| {
            let mut room = [0.0; BLOCK];
            let multipliers = scores.multipliers(block.clone(), rows, &mut room);
            for (panel, sums) in sums.iter_mut().enumerate() {
                scale_rows(rows.panel_mut(panel), multipliers);
                sums.add(clusters, block.clone(), rows.panel(panel));
            }
        },
        control,
    )?;
    let mut parts: Vec<_> = parts.into_iter().map(Vec::into_iter).collect();
    let by_panel =
        (0..scores.panels()).map(|_| parts.iter_mut().filter_map(Iterator::next).collect());
    Ok(parallel::map(by_panel, |parts: Vec<_>| GroupSums::total(parts, clusters.levels())))
}

/// Σ_g s_g s_g', where s_g is a cluster's sum of scores.
pub fn clustered(scores: &Scores, clusters: &Factor, control: &Control) -> Result<Matrix> {
    let sums = cluster_sums(scores, clusters, control)?;
    let count = scores.panels();
    let parts =
        parallel::map(parallel::segments(clusters.levels(), count * count / 2), |segment| {
            let (mut gram, mut rows) = (Gram::new(count), Panels::new(count));
            for block in parallel::blocks(segment) {
                rows.set_rows(block.len());
                (0..count).for_each(|panel| {
                    rows.panel_mut(panel).copy_from_slice(&sums[panel][block.clone()])
                });
                gram.add(&rows, None);
            }
            gram
        });
    let mut total = Gram::new(count);
    parts.into_iter().for_each(|part| total.merge(part));
    Ok(total.symmetric(scores.width()))
}
