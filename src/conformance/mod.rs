//! Requirements, verdicts, and the interfaces that a protocol implements. Nothing here knows one.

mod capacity;
mod case;
mod ledger;
mod listing;
mod observer;
mod plan;
mod protocol;
mod requirement;
mod sheet;
mod tools;
mod two_way;
mod vector;

pub use capacity::{Algorithm, Capacity, Sizes};
pub(crate) use case::case;
pub use case::{Case, CaseResult, Class, Halt, Repeat, Trial};
pub use ledger::{Finding, Ledger, Party, Verdict};
pub use listing::Listing;
pub use observer::{
    Claim, ConnId, Findings, Observer, Opening, PATIENCE, Packet, Seen, StreamEvent, Vantage,
};
pub use plan::{Direction, Gap, Plan, Setting};
pub use protocol::{
    ClientOutcome, ClientSetup, Consequence, Dialect, Fault, FaultInfo, Mode, Protocol,
    ServerLimits, ServerSetup, Side, fault,
};
pub(crate) use requirement::requirements;
pub use requirement::{Check, Cite, Level, Requirement, Role};
pub use sheet::Sheet;
pub use tools::{ToolPlan, Toolbox};
pub use two_way::{Extension, Reflection, TlvChoice, TwoWay};
pub use vector::{Vector, VectorKind};
