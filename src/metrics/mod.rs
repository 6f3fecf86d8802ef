//! The IPPM metrics, computed as packets come and in bounded memory.

mod capacity;
mod delay;
mod distribution;
mod numbered;
mod order;
mod record;
mod session;
mod window;

pub use capacity::{CapacityFigures, CapacityTest, Spread, SubInterval, Total, totals};
pub use delay::{DelayFigures, Delays};
pub use distribution::{Distribution, Summary};
pub use numbered::Numbered;
pub use order::{ArrivalFigures, Arrivals};
pub use record::PacketRecord;
pub use session::{Clocks, Hops, Leg, Session, ToolRun};
pub use window::Window;
