//! What the fields of a TestRequest mean, and which version brought each.

use super::wire::{Bandwidth, Kind, Latency, TestRequest, Tools};
use crate::rate::Rate;
use crate::time::Span;
use crate::wire::{Field, Layout, Message};
use std::net::{IpAddr, Ipv4Addr};

const UDP_BIT: u8 = 0x10;
const MILLISECONDS_SINCE: u8 = 4;

/// Clears a field, and tells whether it was set.
type Take = fn(&mut TestRequest) -> bool;

macro_rules! since {
    ($($version:literal $field:ident $name:literal),*) => {
        &[$(($version, $name, |request| std::mem::take(&mut request.$field) != 0)),*]
    };
}

const LATER_FIELDS: &[(u8, &str, Take)] = since!(
    1 streams "parallel streams", 1 format "an output format", 1 units "units",
    1 exponent "a bandwidth above 4 Gbit/s", 2 omit_s "an omit time", 2 verbose "the verbose flag",
    4 reverse "reverse tests", 4 no_endpoint "tests without an endpoint", 5 tos "TOS bits",
    6 mss "a segment size"
);

impl TestRequest {
    /// Clears the fields that `version` does not have, and names the first that was set.
    pub fn strip_to(&mut self, version: u8) -> Option<&'static str> {
        let later = LATER_FIELDS.iter().filter(|field| field.0 > version);
        later.fold(None, |first, &(_, name, take)| first.or(take(self).then_some(name)))
    }

    /// As a peer of `version` sent it, in the terms of the latest version.
    pub fn read_as(mut self, version: u8) -> Self {
        self.strip_to(version);
        if version == 0 {
            self.tool = Tools::IPERF;
        }
        self.scale_report_interval(version, |seconds| seconds.saturating_mul(1_000))
    }

    /// For a peer of `version`; or the name of what that cannot express.
    pub fn written_for(mut self, version: u8) -> Result<Self, &'static str> {
        match self.strip_to(version) {
            Some(name) => Err(name),
            None => Ok(self.scale_report_interval(version, |millis| millis.div_ceil(1_000))),
        }
    }

    fn scale_report_interval(mut self, version: u8, scale: fn(u32) -> u32) -> Self {
        if version < MILLISECONDS_SINCE && self.tool.kind() == Some(Kind::Bandwidth) {
            let details: Bandwidth = self.details();
            self.set_details(&Bandwidth {
                report_interval: scale(details.report_interval),
                ..details
            });
        }
        self
    }

    pub fn details<M: Message>(&self) -> M {
        M::decode(Layout::FULL, &self.details)
    }

    pub fn set_details(&mut self, details: &impl Message) {
        self.details = Field::read(&details.encode(Layout::FULL));
    }

    pub fn is_for_b(&self) -> bool {
        self.conf_b != 0
    }

    /// The same test, as the one server or the other is asked for it.
    pub fn for_end(&self, is_b: bool) -> Self {
        Self { conf_a: (!is_b).into(), conf_b: is_b.into(), ..self.clone() }
    }

    /// Whether the traffic goes from the server that is asked to the other.
    pub fn sends(&self) -> bool {
        self.is_for_b() == (self.reverse != 0)
    }

    pub fn is_udp(&self) -> bool {
        self.udp_and_ipvn & UDP_BIT != 0
    }

    pub fn set_udp(&mut self) {
        self.udp_and_ipvn |= UDP_BIT;
    }

    /// Of A and of B, unless the IP version is unknown.
    pub fn addresses(&self) -> Option<[IpAddr; 2]> {
        let both = [self.a_address, self.b_address];
        match self.udp_and_ipvn & 0x0f {
            4 => Some(both.map(|octets| Ipv4Addr::from_bits(Field::read(&octets)).into())),
            6 => Some(both.map(|octets| IpAddr::from(octets).to_canonical())),
            _ => None,
        }
    }

    pub fn set_addresses(&mut self, both: [IpAddr; 2]) {
        [self.a_address, self.b_address] = both.map(|ip| match ip {
            IpAddr::V4(ip) => Field::read(&ip.octets()),
            IpAddr::V6(ip) => ip.octets(),
        });
        self.udp_and_ipvn = self.udp_and_ipvn & UDP_BIT | if both[0].is_ipv4() { 4 } else { 6 };
    }

    /// Of the server that is asked, and of the other.
    pub fn own_and_other(&self) -> Option<[IpAddr; 2]> {
        self.addresses().map(|[a, b]| if self.is_for_b() { [b, a] } else { [a, b] })
    }

    /// Of each stream. None leaves it to the tool.
    pub fn bandwidth(&self) -> Option<Rate> {
        let bits = u128::from(self.details::<Bandwidth>().bits_per_second) << self.exponent.min(64);
        Some(Rate(u64::try_from(bits).unwrap_or(u64::MAX))).filter(|&rate| rate > Rate(0))
    }

    pub fn set_bandwidth(&mut self, Rate(bits): Rate) {
        self.exponent = (u64::BITS - bits.leading_zeros()).saturating_sub(u32::BITS) as u8;
        let bits_per_second = (bits >> self.exponent) as u32;
        self.set_details(&Bandwidth { bits_per_second, ..self.details() });
    }

    /// The time that the tool needs. A latency test need not state it.
    pub fn length(&self) -> Span {
        let stated = Span::secs(self.duration_s.into());
        match self.tool.kind() {
            Some(Kind::Latency) => {
                let latency: Latency = self.details();
                stated.max(latency.interval() * latency.count().into() + Span::secs(1))
            }
            Some(Kind::Bandwidth) => stated + Span::secs(self.omit_s.into()),
            _ => stated,
        }
    }
}

/// A field that is zero leaves the choice to the server.
impl Latency {
    pub fn count(&self) -> u16 {
        if self.count == 0 { 10 } else { self.count }
    }

    pub fn interval(&self) -> Span {
        Span::millis(if self.interval_ms == 0 { 1_000 } else { self.interval_ms.into() })
    }

    pub fn ttl(&self) -> u8 {
        if self.real_ttl == 0 { self.ttl } else { self.real_ttl }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_has_only_its_own_fields() {
        let mut request = TestRequest {
            tool: Tools::IPERF3,
            omit_s: 1,
            reverse: 1,
            tos: 4,
            mss: 9,
            ..TestRequest::default()
        };
        request.set_details(&Bandwidth { report_interval: 2_000, ..Bandwidth::default() });
        let lacking = [1, 2, 4, 5, 6].map(|version| request.clone().written_for(version).err());
        assert_eq!(
            lacking,
            [
                Some("an omit time"),
                Some("reverse tests"),
                Some("TOS bits"),
                Some("a segment size"),
                None
            ]
        );
        let old = request.read_as(3);
        assert_eq!((old.omit_s, old.reverse, old.tos, old.mss), (1, 0, 0, 0));
        assert_eq!(old.details::<Bandwidth>().report_interval, 2_000_000);
        assert_eq!(old.written_for(3).unwrap().details::<Bandwidth>().report_interval, 2_000);
    }

    #[test]
    fn a_bandwidth_above_32_bits_takes_an_exponent() {
        let mut request = TestRequest::default();
        request.set_bandwidth(Rate::mbit(10_000));
        assert_eq!((request.exponent, request.bandwidth()), (2, Some(Rate::mbit(10_000))));
        request.exponent = 255;
        assert_eq!(request.bandwidth(), Some(Rate(u64::MAX)));
    }
}
