//! The hashtable benchmark of Hybrid Transactional Replication.
