//! Normalized keys: every ordering as bytes that compare with `memcmp`.
