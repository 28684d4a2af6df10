//! Resampling without refitting.

mod crossing;
pub mod multipliers;
pub mod wild;
