//! The sort engine.
