//! The measurement that a reference client is asked to make.

use crate::limits;
use crate::time::Span;
use crate::wire::Dscp;

#[derive(Debug, Clone)]
pub struct Plan {
    /// Test sessions on the one control connection.
    pub sessions: u16,
    /// In each session.
    pub packets: u32,
    pub interval: Span,
    /// Octets after each test packet's header. By default, what the protocol recommends.
    pub padding: Option<u16>,
    pub zero_padding: bool,
    pub dscp: Dscp,
    pub control_dscp: Dscp,
    pub ttl: u8,
    /// From the request to the Start Time.
    pub start_delay: Span,
    /// How long a packet may be under way before it counts as lost.
    pub timeout: Span,
    pub zero_addresses: bool,
    /// The test port to ask the server for.
    pub receiver_port: Option<u16>,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            sessions: 1,
            packets: 100,
            interval: Span::millis(100),
            padding: None,
            zero_padding: false,
            dscp: Dscp::DEFAULT,
            control_dscp: Dscp::DEFAULT,
            ttl: 255,
            start_delay: Span::ZERO,
            timeout: Span::secs(2),
            zero_addresses: false,
            receiver_port: None,
        }
    }
}

impl Plan {
    pub fn validate(&self) -> Result<(), String> {
        // The longest header is TWAMP's protected reply.
        let most_padding = limits::UDP_PAYLOAD_OCTETS - 112;
        if self.packets == 0 {
            Err("the number of packets must be at least 1".to_owned())
        } else if !(1..=limits::PLAN_SESSIONS).contains(&self.sessions) {
            Err(format!("the number of sessions must be from 1 to {}", limits::PLAN_SESSIONS))
        } else if self.padding.is_some_and(|padding| usize::from(padding) > most_padding) {
            Err(format!("padding of more than {most_padding} octets does not fit in a datagram"))
        } else if self.interval * self.packets.into() > Span::secs(366 * 86_400) {
            Err("the test would take more than a year".to_owned())
        } else {
            Ok(())
        }
    }
}
