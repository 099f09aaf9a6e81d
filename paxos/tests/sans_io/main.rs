//! The sans-IO API, used as another project would: through public items alone.

mod random;
mod refusals;
mod world;
