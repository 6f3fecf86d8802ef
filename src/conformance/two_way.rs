//! What a two-way test may have beyond plain TWAMP.

use crate::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Extension {
    /// RFC 5938
    IndividualControl,
    /// RFC 6038
    ReflectOctets,
    /// RFC 6038
    SymmetricalSize,
    /// RFC 7750
    DscpEcn,
    /// RFC 8186
    Ptp,
}

crate::document::deserialize_by_name!(Extension);
crate::document::deserialize_by_name!(TlvChoice);

impl Extension {
    pub const ALL: [Self; 5] = [
        Self::IndividualControl,
        Self::ReflectOctets,
        Self::SymmetricalSize,
        Self::DscpEcn,
        Self::Ptp,
    ];

    /// Its bit in Modes.
    pub const fn bit(self) -> u32 {
        1 << [4, 5, 6, 8, 9][self as usize]
    }

    pub fn bits(extensions: &[Self]) -> u32 {
        extensions.iter().fold(0, |bits, each| bits | each.bit())
    }

    pub fn is_in(self, bits: u32) -> bool {
        bits & self.bit() != 0
    }

    pub fn names(bits: u32) -> Vec<String> {
        let values = Self::ALL.into_iter().filter(|each| each.is_in(bits));
        values
            .filter_map(|each| {
                Some(clap::ValueEnum::to_possible_value(&each)?.get_name().to_owned())
            })
            .collect()
    }

    pub fn list(bits: u32) -> String {
        text::list(Self::names(bits))
    }
}

/// The TLVs of RFC 8972 that a sender can be asked for. Extra Padding comes with a padding length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum TlvChoice {
    Location,
    TimestampInfo,
    Cos,
    DirectMeasurement,
    AccessReport,
    FollowUp,
    /// In open mode; authenticated mode adds it by itself
    Hmac,
}

impl TlvChoice {
    pub const UNKEYED: [Self; 6] = [
        Self::Location,
        Self::TimestampInfo,
        Self::Cos,
        Self::DirectMeasurement,
        Self::AccessReport,
        Self::FollowUp,
    ];
}

/// Both the options of `measure` and the `[two_way]` table of a scenario.
#[derive(
    Debug, Clone, Default, PartialEq, clap::Args, serde::Deserialize, schemars::JsonSchema,
)]
#[command(next_help_heading = "TWAMP's extensions, TWAMP Light and STAMP")]
#[serde(default, deny_unknown_fields)]
pub struct TwoWay {
    /// TWAMP: extensions to use where the server offers them
    #[arg(long = "extension", value_name = "NAME", value_delimiter = ',', ignore_case = true)]
    pub extensions: Vec<Extension>,
    /// TWAMP: the octets of padding that reflect-octets is to return [default: 16]
    #[arg(long, value_name = "OCTETS")]
    pub reflect_length: Option<u16>,
    /// TWAMP Light and STAMP: stamp our packets in PTP's format
    #[arg(long)]
    pub ptp: bool,
    /// STAMP: the identifier of the first session; 0 is none [default: a random one]
    #[arg(long, value_name = "N")]
    pub ssid: Option<u16>,
    /// STAMP: TLVs to send
    #[arg(long = "tlv", value_name = "NAME", value_delimiter = ',', ignore_case = true)]
    pub tlvs: Vec<TlvChoice>,
}

/// Both the options of `serve` and the `[reflector]` table of a scenario.
#[derive(Debug, Clone, Copy, Default, clap::Args, serde::Deserialize, schemars::JsonSchema)]
#[command(next_help_heading = "TWAMP's extensions, TWAMP Light and STAMP")]
#[serde(default, deny_unknown_fields)]
pub struct Reflection {
    /// TWAMP Light and STAMP: copy the sender's sequence numbers, and keep no count
    #[arg(long)]
    pub stateless: bool,
    /// TWAMP Light and STAMP: stamp replies in PTP's format
    #[arg(long)]
    pub ptp: bool,
    /// TWAMP: offer no extension. STAMP: leave out RFC 8972
    #[arg(long)]
    pub no_extensions: bool,
}
