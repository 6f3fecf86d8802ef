//! The shared parts of the OWAMP and TWAMP observers.

mod clock;
mod commands;
mod flows;
mod half;
mod memory;
mod packets;
mod probes;
mod recognise;
mod roster;
mod setup;
mod watch;

pub use clock::ClockAudit;
pub use flows::Route;
pub use half::Part;
pub use memory::{Memory, Numbering};
pub use packets::{LOWEST_PLAUSIBLE_TTL, PacketAudit, PacketRules, Sight};
pub use probes::{ProbeAudit, Terms};
pub use recognise::{Kin, recognise};
pub use roster::{Followed, Roster};
pub use watch::{Context, Watch};
