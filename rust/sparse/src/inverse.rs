//! Selected inversion.
