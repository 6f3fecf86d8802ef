//! The IPPM metrics, computed as packets come and in bounded memory.

mod delay;
mod distribution;
mod order;
mod session;
mod window;

pub use delay::{DelayFigures, Delays};
pub use distribution::{Distribution, Summary};
pub use order::{ArrivalFigures, Arrivals};
pub use session::{Clocks, Hops, Leg, Session};
pub use window::Window;
