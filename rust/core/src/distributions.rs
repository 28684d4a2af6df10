//! Student's t, so that a table of coefficients needs no SciPy. Infinite degrees of freedom give
//! the normal.
//!
//! The two-sided tail is the incomplete beta function I_x(ν/2, 1/2) at x = ν/(ν+t²), by its
//! continued fraction (DLMF 8.17.22).

use std::f64::consts::{FRAC_1_SQRT_2, PI};

/// Beyond this the continued fraction loses more digits than the normal approximation does.
const LARGE_DF: f64 = 1e5;

/// P(|T| > |t|).
pub fn t_tail(t: f64, df: f64) -> f64 {
    if t.is_nan() || df.is_nan() || df <= 0.0 {
        return f64::NAN;
    }
    let square = t * t;
    if square.is_infinite() {
        return 0.0;
    }
    if df > LARGE_DF {
        return libm::erfc(normal_equivalent(square, df) * FRAC_1_SQRT_2);
    }
    let (a, x, rest) = (df / 2.0, df / (df + square), square / (df + square));
    let front = (log_norm(a) - a * (square / df).ln_1p()).exp() * rest.sqrt();
    if x < (a + 1.0) / (a + 2.5) {
        front * fraction(a, 0.5, x) / a
    } else {
        1.0 - 2.0 * front * fraction(0.5, a, rest)
    }
}

/// The t at which `t_tail` equals `tail`.
pub fn t_critical(tail: f64, df: f64) -> f64 {
    if !(tail > 0.0 && tail < 1.0 && df > 0.0) {
        return f64::NAN;
    }
    // Newton's method on ln(tail) against ln(t), which is concave: it converges from above.
    let mut t = (-2.0 * tail.ln()).sqrt();
    for _ in 0..100 {
        let now = t_tail(t, df);
        let step = (now / tail).ln() * now / (2.0 * t * t_density(t, df));
        t *= step.exp();
        if step.abs() < 1e-9 {
            break;
        }
    }
    t
}

fn t_density(t: f64, df: f64) -> f64 {
    if df.is_infinite() {
        return (-t * t / 2.0).exp() / (2.0 * PI).sqrt();
    }
    (log_norm(df / 2.0) - (df + 1.0) / 2.0 * (t * t / df).ln_1p()).exp() / df.sqrt()
}

/// The normal deviate with the same tail, to order 1/ν² (Hill 1970, Algorithm 395).
fn normal_equivalent(square: f64, df: f64) -> f64 {
    if df.is_infinite() {
        return square.sqrt();
    }
    let a = df - 0.5;
    let y = a * (square / df).ln_1p();
    y.sqrt() * (1.0 + (y + 3.0) / (48.0 * a * a))
}

/// −ln B(a, 1/2). For large `a` the two log-gammas would cancel, so their series is used.
fn log_norm(a: f64) -> f64 {
    let ratio = if a < 200.0 {
        libm::lgamma(a + 0.5) - libm::lgamma(a)
    } else {
        0.5 * a.ln() - 1.0 / (8.0 * a) + 1.0 / (192.0 * a.powi(3))
    };
    ratio - 0.5 * PI.ln()
}

/// 1/(1 + d₁/(1 + d₂/(1 + …))), by Lentz's method.
fn fraction(a: f64, b: f64, x: f64) -> f64 {
    let nonzero = |v: f64| if v == 0.0 { f64::MIN_POSITIVE } else { v };
    let (mut value, mut upper, mut lower) = (1.0, 1.0, 0.0);
    for index in 1..20_000 {
        let (m, n) = (f64::from(index / 2), f64::from(index));
        let top = if index % 2 == 0 { m * (b - m) } else { -(a + m) * (a + b + m) };
        let d = top * x / ((a + n - 1.0) * (a + n));
        lower = nonzero(1.0 + d * lower).recip();
        upper = nonzero(1.0 + d / upper);
        value *= upper * lower;
        if index % 2 == 1 && (upper * lower - 1.0).abs() < 1e-15 {
            break;
        }
    }
    value.recip()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_degree_of_freedom_is_cauchy() {
        for t in [0.0, 0.1, 1.0, 12.7, 1e6] {
            let exact = 2.0 / PI * f64::atan2(1.0, t);
            assert!((t_tail(t, 1.0) / exact - 1.0).abs() < 1e-12);
        }
    }

    #[test]
    fn the_critical_value_inverts_the_tail() {
        for df in [1.0, 2.5, 30.0, 1e4, 1e7, f64::INFINITY] {
            for tail in [0.9, 0.05, 1e-6] {
                assert!((t_tail(t_critical(tail, df), df) / tail - 1.0).abs() < 1e-9);
            }
        }
    }
}
