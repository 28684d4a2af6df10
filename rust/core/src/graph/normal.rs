//! The effects' normal equations, D'WD c = r, for right-hand sides given level by level.

use rand::Rng;

use super::noise::generator;
use crate::absorb::{Absorber, Request, Source};
use crate::{Control, Error, LANES, Lanes, Result};

/// One solution for a panel `rhs`, in the absorber's own order, that lies in the range of D'WD.
pub fn solve_panel(
    absorber: &Absorber,
    rhs: Vec<Lanes>,
    request: Request,
    control: &Control,
) -> Result<Vec<Lanes>> {
    let terms = rhs.iter().zip(absorber.inverse());
    let size = terms.fold(Lanes::ZERO, |size, (&r, &inverse)| size + r * inverse * r);
    let threshold = size * request.tolerance.max(1e-12).powi(2);
    Ok(absorber.solve(rhs, threshold, request, control)?.0)
}

/// Replaces each right-hand side by a solution. `values[effect]` holds `count` vectors of that
/// effect's levels, one after the other.
pub fn solve(
    absorber: &Absorber,
    values: &mut [Vec<f64>],
    count: usize,
    control: &Control,
) -> Result<()> {
    if absorber.components.iter().any(|component| component.values.is_some()) {
        return Err(Error::Data("This needs fixed effects without varying slopes.".into()));
    }
    for first in (0..count).step_by(LANES) {
        control.step("solving for the fixed effects")?;
        let lanes = 0..LANES.min(count - first);
        let mut rhs = vec![Lanes::ZERO; absorber.inverse().len()];
        for component in &absorber.components {
            let (own, levels) = (&mut rhs[component.range()], component.factor.levels());
            for lane in lanes.clone() {
                let given = &values[component.effect][(first + lane) * levels..];
                own.iter_mut().zip(given).for_each(|(own, &given)| own.0[lane] = given);
            }
        }
        let request = absorber.request((count - first).div_ceil(LANES));
        let solution = solve_panel(absorber, rhs, request, control)?;
        for component in &absorber.components {
            let (own, levels) = (&solution[component.range()], component.factor.levels());
            for lane in lanes.clone() {
                let out = &mut values[component.effect][(first + lane) * levels..];
                out.iter_mut().zip(own).for_each(|(out, own)| *out = own.0[lane]);
            }
        }
    }
    Ok(())
}

/// Four random solutions of Dc = 0, of size about 1: directions that the data cannot tell apart.
/// Each is what is lost of random coefficients when they are estimated from their own fit.
pub fn null_panel(absorber: &Absorber, control: &Control) -> Result<Vec<Lanes>> {
    let (mut random, mut start) = (generator(0, 0), vec![Lanes::ZERO; absorber.inverse().len()]);
    let weights = absorber.weights(0..absorber.len());
    let weight = weights.map_or(1.0, |weights| weights.iter().sum::<f64>() / weights.len() as f64);
    for component in &absorber.components {
        // A common part, since the levels' own draws average out over a large component.
        let common = Lanes::from_fn(|_| random.random_range(1.0..2.0));
        for (at, &count) in component.range().zip(&component.factor.counts) {
            let spread = (f64::from(count) * weight * absorber.inverse()[at]).sqrt();
            let unit = if component.values.is_some() && spread > 0.0 { spread } else { 1.0 };
            start[at] = (common + Lanes::from_fn(|_| random.random_range(-1.0..1.0))) * unit;
        }
    }
    let source: Source = &|block, _, out| {
        out.fill(Lanes::ZERO);
        absorber.subtract(&start, block, out);
    };
    let request = Request { tolerance: 1e-12, start: None, batch: 64 };
    let (sums, moments) = absorber.sums(source, Lanes::ZERO, control)?;
    let threshold = absorber.threshold(&sums, moments.squares, request.tolerance);
    let (mut null, _) = absorber.solve(sums, threshold, request, control)?;
    crate::lanes::add_to(&mut null, &start);
    Ok(null)
}
