//! System calls and vector kernels behind safe functions. All `unsafe` code lives here.

pub mod bytes;
pub mod scan;
