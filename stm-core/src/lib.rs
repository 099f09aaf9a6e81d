//! A lock-free multiversion object store with exact certification.
