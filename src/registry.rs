//! The protocols that this build knows.

use crate::conformance::Protocol;
use crate::text;

pub static PROTOCOLS: &[&Protocol] = &[
    &crate::twamp::PROTOCOL,
    &crate::owamp::PROTOCOL,
    &crate::udpst::PROTOCOL,
    &crate::bwctl::PROTOCOL,
    &crate::stamp::LIGHT,
    &crate::stamp::STAMP,
];

pub fn find(name: &str) -> Result<&'static Protocol, String> {
    PROTOCOLS
        .iter()
        .copied()
        .find(|protocol| name.trim().eq_ignore_ascii_case(protocol.name))
        .ok_or_else(|| {
            let known = text::list(PROTOCOLS.iter().map(|protocol| protocol.name));
            format!(
                "`{}` is not a protocol of this release, which has {known}",
                text::printable(name)
            )
        })
}
