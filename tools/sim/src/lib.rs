//! A deterministic simulator of HTR clusters.
