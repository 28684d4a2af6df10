//! The effects' normal equations, D'WD c = r, for right-hand sides given level by level.

use crate::absorb::{Absorber, Request};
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
