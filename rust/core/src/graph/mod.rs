//! The graph that rows draw between the levels of the effects, and what it lets the data say
//! about the effects themselves.

pub mod components;
pub mod leave_out;
pub mod moments;
pub mod noise;
pub mod normal;
pub mod refit;
