//! TOML and GNU options into a checked sort specification.

pub mod options;
