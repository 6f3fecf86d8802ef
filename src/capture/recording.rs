//! What a capture of ours says about itself, so that `dissect` judges it as the run did.
//!
//! It is the description of the pcapng interface, such as
//! `ippmspec-recording/1 protocol=twamp side=client origin=sockets patience=15000000000ns clock=1d80`.

use crate::conformance::{Side, Vantage};
use crate::path::Route;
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
    pub meddling: Meddling,
}

/// What a world of ours does, which the packets themselves do not show.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Meddling {
    /// The path changes the contents of datagrams.
    pub corrupts: bool,
    /// It changes their IP headers.
    pub rewrites: bool,
    /// The clock that stamps the frames steps.
    pub steps: bool,
}

impl Meddling {
    /// Why test packets prove nothing against an endpoint, if they do not.
    pub fn doubt(self) -> Option<&'static str> {
        let doubts = [
            (self.corrupts, "the path corrupts datagrams, so judge it on one that does not"),
            (self.steps, "the capture's clock steps, so judge it by one that does not"),
        ];
        doubts.into_iter().find(|doubt| doubt.0).map(|doubt| doubt.1)
    }

    pub fn of<'a>(routes: impl Iterator<Item = &'a Route>) -> Self {
        let mut paths = routes.flat_map(Route::paths).collect::<Vec<_>>().into_iter();
        Self {
            corrupts: paths.clone().any(|path| path.corrupt.is_some()),
            rewrites: paths.any(|path| path.remark.is_some()),
            steps: false,
        }
    }
}

impl Recording {
    /// Of a run on real sockets.
    pub fn of_sockets(protocol: &str, side: Side, patience: Span, clock: ErrorEstimate) -> Self {
        let (protocol, meddling) = (protocol.to_owned(), Meddling::default());
        Self { protocol, side, simulated: false, patience, clock, meddling }
    }

    pub fn vantage(&self) -> Vantage {
        Vantage {
            side: Some(self.side),
            stream_headers: self.simulated,
            patience: self.patience,
            own_clock: Some(self.clock),
            is_rewritten: self.meddling.rewrites,
            forced_port: None,
        }
    }

    pub fn describe(&self) -> String {
        let Self { protocol, side, simulated, patience, clock: ErrorEstimate(clock), meddling } =
            self;
        let remarks = [
            (meddling.corrupts, " corrupts=yes"),
            (meddling.rewrites, " rewrites=yes"),
            (meddling.steps, " steps=yes"),
        ];
        let remarks = remarks.map(|(holds, remark)| if holds { remark } else { "" }).concat();
        let (origin, nanos) =
            (if *simulated { "simulator" } else { "sockets" }, patience.as_nanos());
        format!(
            "{FORMAT} protocol={protocol} side={side} origin={origin} patience={nanos}ns clock={clock:04x}{remarks}"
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
            meddling: Meddling {
                corrupts: value("corrupts").is_some(),
                rewrites: value("rewrites").is_some(),
                steps: value("steps").is_some(),
            },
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
