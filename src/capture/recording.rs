//! What a capture of ours says about itself, so that `dissect` judges it as the run did.
//!
//! It is the description of the pcapng interface, such as
//! `ippmspec-recording/1 protocol=twamp side=client origin=sockets patience=15000000000ns clock=1d80`.

use crate::conformance::{Side, Vantage};
use crate::time::{ErrorEstimate, Span};

const FORMAT: &str = "ippmspec-recording/1";

#[derive(Debug, Clone, PartialEq)]
pub struct Recording {
    pub protocol: String,
    /// The side at which it was made.
    pub side: Side,
    pub simulated: bool,
    pub patience: Span,
    /// The Error Estimate of the host's clock as the recording began.
    pub clock: ErrorEstimate,
}

impl Recording {
    pub fn vantage(&self) -> Vantage {
        Vantage {
            side: Some(self.side),
            stream_headers: self.simulated,
            patience: self.patience,
            own_clock: Some(self.clock),
        }
    }

    pub fn describe(&self) -> String {
        let Self { protocol, side, simulated, patience, clock: ErrorEstimate(clock) } = self;
        let (origin, nanos) =
            (if *simulated { "simulator" } else { "sockets" }, patience.as_nanos());
        format!(
            "{FORMAT} protocol={protocol} side={side} origin={origin} patience={nanos}ns clock={clock:04x}"
        )
    }

    /// Keys that it does not know are passed over, so later releases can add some.
    pub fn parse(description: &str) -> Option<Self> {
        let pairs = description.strip_prefix(FORMAT)?.strip_prefix(' ')?;
        let value =
            |key: &str| pairs.split(' ').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='));
        let side = value("side")?;
        Some(Self {
            protocol: value("protocol")?.to_owned(),
            side: Side::BOTH.into_iter().find(|known| known.to_string() == side)?,
            simulated: value("origin")? == "simulator",
            patience: value("patience")?.parse().ok()?,
            clock: ErrorEstimate(u16::from_str_radix(value("clock")?, 16).ok()?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_stays_readable() {
        let text = "ippmspec-recording/1 protocol=twamp side=server origin=sockets patience=15000000000ns clock=1d80";
        let recording = Recording::parse(text).unwrap();
        assert_eq!((recording.side, recording.simulated), (Side::Server, false));
        assert_eq!(recording.patience, Span::secs(15));
        assert_eq!(recording.describe(), text);
        assert_eq!(Recording::parse("eth0"), None);
    }
}
