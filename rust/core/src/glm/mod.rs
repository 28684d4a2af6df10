//! Likelihood models with fixed effects, by iteratively reweighted least squares.
//!
//! `family` has the arithmetic on blocks of rows, `irls` the decisions of the loop, and `memory`
//! the passes over a sample that is held in memory.

mod elementary;
pub mod family;
pub mod fitted;
pub mod irls;
pub mod memory;
pub mod negbin;
pub mod separation;
pub mod start;
