//! Replicated transactional memory: Hybrid Transactional Replication.
