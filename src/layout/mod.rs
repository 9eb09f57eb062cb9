//! What a specification means for one file.
