//! The data of the folders under `examples/`.

pub mod orchard;
pub mod plant;
pub mod vehicles;
