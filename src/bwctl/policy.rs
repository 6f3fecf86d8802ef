//! The choices of the reference server and client. The defaults conform.

use crate::conformance::Fault;
use crate::endpoint::Interposer;
use crate::wire::Tamper;

/// The duties that a fault can make an endpoint neglect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    Encrypt,
    VerifyToken,
    VetMode,
    SpeakOldVersions,
    VetTool,
    HonourLatest,
    KeepApart,
    FreeOnCancel,
    FreeOnClose,
    TellTimeInTest,
    Listen,
    Dial,
    AskTime,
    HeedTime,
    GoWithoutEndpoint,
    DrawKey,
    HeedRefusal,
    AgreeOnSlot,
}

#[derive(Clone, Default)]
pub struct Policy {
    /// For control connections, and for the link between two servers.
    pub tamper: Tamper,
    pub link_tamper: Tamper,
    pub interposer: Interposer,
    pub neglected: Option<Duty>,
}

impl Policy {
    pub fn with_fault(name: Option<&str>) -> Self {
        let mut policy = Self::default();
        Fault::apply_named(&super::faults::TABLES, name, &mut policy);
        policy
    }

    pub fn keeps(&self, duty: Duty) -> bool {
        self.neglected != Some(duty)
    }

    pub fn neglect(&mut self, duty: Duty) {
        self.neglected = Some(duty);
    }
}
