//! One partition's share of absorbing effects, for rows that are never all in memory.
//!
//! Rows are partitioned by the lead, so each of its levels lies in one partition and is
//! eliminated there. The other effects have the same codes everywhere, and the reduced system is
//! the sum of the partitions' own. `reduce` gives a partition's term of the right-hand side; once
//! the sum is solved, `complete` makes the partition an ordinary `Within`.

use std::sync::Arc;

use crate::absorb::{Absorber, Lead, Moments, Settings, Source};
use crate::design::{Design, Term};
use crate::factor::Factor;
use crate::parallel::{self, BLOCK};
use crate::sample::{Effect, Sample};
use crate::within::{Combination, Within};
use crate::{Control, Lanes, Result};

/// The absorber of a partition. If it `eliminates`, its first effect is the lead; otherwise its
/// rows belong to levels too large for one partition, which are part of the reduced system.
pub fn absorber(mut sample: Sample, eliminates: bool) -> Absorber {
    let mut lead = Lead::First;
    if !eliminates && !sample.effects.is_empty() {
        let runs =
            parallel::build(sample.len(), |block, codes| codes.fill((block.start / BLOCK) as u32));
        let factor = Arc::new(Factor::with_levels(runs, sample.len().div_ceil(BLOCK)));
        sample.effects.insert(0, Effect { factor, intercept: true, slopes: Vec::new() });
        lead = Lead::Idle;
    }
    Absorber::for_partition(Arc::new(sample), Settings::default(), lead)
}

/// A partition's terms of what the solver needs to know about a panel.
pub struct Reduction {
    pub rhs: Vec<Lanes>,
    pub moments: Moments,
    pub explained: Lanes,
}

/// Each panel's centre, which all partitions share, and whether it is taken off the panel.
pub struct Origin<'a> {
    pub centres: &'a [Lanes],
    pub shifted: bool,
}

impl Origin<'_> {
    fn shift(&self, panel: usize) -> Lanes {
        if self.shifted { self.centres[panel] } else { Lanes::ZERO }
    }

    fn sums(
        &self,
        absorber: &Absorber,
        design: &Design,
        panel: usize,
        control: &Control,
    ) -> Result<(Vec<Lanes>, Moments)> {
        let shift = self.shift(panel);
        let source: Source = &|block, scratch, out| design.fill(panel, block, shift, scratch, out);
        absorber.sums(source, self.centres[panel] - shift, control)
    }
}

pub fn reduce(
    absorber: &Absorber,
    design: &Design,
    origin: &Origin,
    control: &Control,
) -> Result<Vec<Reduction>> {
    let reductions = (0..design.panels()).map(|panel| {
        let (mut sums, moments) = origin.sums(absorber, design, panel, control)?;
        let explained = absorber.explained(&sums);
        absorber.fit_lead(&mut sums);
        Ok(Reduction { rhs: absorber.reduced_rhs(&sums), moments, explained })
    });
    reductions.collect()
}

/// The demeaned partition, given each panel's `solved` reduced coefficients.
pub fn complete(
    absorber: Arc<Absorber>,
    design: Design,
    origin: &Origin,
    solved: &[&[Lanes]],
    control: &Control,
) -> Result<Within> {
    let mut coefficients = Vec::new();
    for (panel, solved) in solved.iter().enumerate() {
        let (mut sums, _) = origin.sums(&absorber, &design, panel, control)?;
        absorber.fit_lead(&mut sums);
        let (lead, rest) = sums.split_at_mut(absorber.lead_size());
        rest.copy_from_slice(&solved[..rest.len()]);
        absorber.system().inspect(|system| system.back_substitute(rest, lead));
        coefficients.push(sums);
    }
    let shifts = (0..design.panels()).map(|panel| origin.shift(panel)).collect();
    let total_weight = absorber.total_weight();
    Ok(Within {
        design,
        absorber,
        shifts,
        coefficients,
        spreads: Vec::new(),
        total_weight,
        iterations: 0,
    })
}

/// The fitted values of the regression of a design's last column, which has this `residual`. They
/// are formed from the coefficients: a vast response less its residual would have few digits.
pub fn fitted(within: &Within, residual: Combination, control: &Control) -> Result<Vec<f64>> {
    let mut design = within.design.clone();
    if let Some(response) = design.terms.last_mut() {
        *response = Term::Stored(Arc::new(vec![0.0; within.len()]));
    }
    let without = Within {
        design,
        absorber: within.absorber.clone(),
        shifts: within.shifts.clone(),
        coefficients: within.coefficients.clone(),
        spreads: Vec::new(),
        ..*within
    };
    let opposite = residual.into_iter().map(|(column, multiple)| (column, -multiple)).collect();
    Ok(without.columns(&[opposite], control)?.remove(0))
}
