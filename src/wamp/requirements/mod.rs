//! The requirements that OWAMP and TWAMP have in common.

pub mod client;
pub mod sender;
pub mod server;
