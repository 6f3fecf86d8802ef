//! What a scenario says about one host: its clock, and its end.

use crate::endpoint::{Endpoint, Event, Outbox, earliest};
use crate::time::{Instant, Now, Span};
use std::str::FromStr;

/// A duration that may have a sign.
#[derive(Debug, Clone, Copy, Default)]
pub struct Offset(pub Span);

impl FromStr for Offset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (text, sign) = (text.trim(), if text.trim().starts_with('-') { -1 } else { 1 });
        let size = text.strip_prefix(['+', '-']).unwrap_or(text).parse::<Span>();
        size.map(|size| Self(size * sign)).map_err(|error| error.to_string())
    }
}

crate::text::deserialize_by_parsing!(Offset);

#[derive(Debug, Clone, Copy, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Host {
    pub clock_offset: Offset,
    /// From the start of the run. Its connections are closed, as when a process dies.
    pub crash_at: Option<Span>,
}

#[derive(Debug, Clone, Copy, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Hosts {
    pub client: Host,
    pub server: Host,
    pub second_server: Host,
}

impl Host {
    pub fn wrap(self, inner: Box<dyn Endpoint>) -> Box<dyn Endpoint> {
        match self.crash_at {
            None => inner,
            Some(after) => Box::new(Mortal { inner, end: Instant(0) + after, is_dead: false }),
        }
    }
}

struct Mortal {
    inner: Box<dyn Endpoint>,
    end: Instant,
    is_dead: bool,
}

impl Endpoint for Mortal {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        self.is_dead = now.instant >= self.end;
        if !self.is_dead {
            self.inner.handle(now, event, out);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.inner.deadline(), Some(self.end)])
    }

    fn is_done(&self) -> bool {
        self.is_dead || self.inner.is_done()
    }
}
