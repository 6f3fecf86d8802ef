//! The values that a step sets in a message, or expects of one.

use crate::document::{self, At, Mistake};
use crate::text;
use crate::time::{NtpSpan, NtpTime, Offset, Span, WallTime};
use crate::wire::{Dscp, Field, Layout, MessageSpec, Passing};
use std::net::IpAddr;

/// Names are the same whatever their case and punctuation.
pub fn plain_name(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Target {
    /// Every field with this label.
    Label(&'static str),
    Ttl,
    Dscp,
    /// What follows the message; as a number, its length.
    Tail,
}

#[derive(Debug, Clone, PartialEq)]
enum Value {
    /// Fills its field from the right.
    Number(u64),
    /// Fills it from the left.
    Octets(Vec<u8>),
    /// An NTP timestamp this far from now.
    Time(Span),
}

#[derive(Debug, Clone)]
enum Wanted {
    Is(Value),
    IsNot(Value),
    Between(Option<Value>, Option<Value>),
}

#[derive(Debug, Clone)]
struct Entry {
    key: String,
    target: Target,
    wanted: Wanted,
    written: String,
}

#[derive(Debug, Clone, Default)]
pub struct Fields(Vec<Entry>);

impl Target {
    fn named(spec: &MessageSpec, name: &str) -> Result<Self, String> {
        let mut all: Vec<Self> = spec.fields.iter().map(|field| Self::Label(field.label)).collect();
        all.extend([Self::Ttl, Self::Dscp, Self::Tail]);
        all.iter().copied().find(|each| plain_name(each.name()) == plain_name(name)).ok_or_else(
            || {
                let hint = text::suggestion_or_list(name, all.iter().map(|each| each.name()));
                format!("{} has no field `{name}`{hint}", spec.name)
            },
        )
    }

    fn name(self) -> &'static str {
        match self {
            Self::Label(label) => label,
            Self::Ttl => "IP TTL",
            Self::Dscp => "IP DSCP",
            Self::Tail => "Tail",
        }
    }

    fn widest(self, spec: &MessageSpec) -> usize {
        match self {
            Self::Label(label) => {
                let fields = spec.fields.iter().filter(|field| field.label == label);
                fields.map(|field| field.width(Layout::FULL)).max().unwrap_or(0)
            }
            Self::Ttl | Self::Dscp => 1,
            Self::Tail => crate::limits::UDP_PAYLOAD_OCTETS,
        }
    }
}

impl Value {
    fn read(text: &str, target: Target, width: usize) -> Result<Self, String> {
        let text = text.trim();
        let value = if target == Target::Dscp {
            Self::Number(text.parse::<Dscp>()?.value().into())
        } else if let Ok(number) = text.parse() {
            Self::Number(number)
        } else if let Some(digits) = text.strip_prefix("0x") {
            match u64::from_str_radix(digits, 16) {
                Ok(number) if width <= 8 => Self::Number(number),
                _ => Self::Octets(super::octets(digits)?),
            }
        } else if let Some(words) = text.strip_prefix("text:") {
            Self::Octets(words.into())
        } else if let Ok(ip) = text.parse::<IpAddr>() {
            Self::Octets(crate::wamp::wire::Address::from(ip).0.to_vec())
        } else if let Some(offset) = text.strip_prefix("now").filter(|_| width == 8) {
            let offset = if offset.is_empty() { "0" } else { offset };
            Self::Time(offset.parse::<Offset>().map_err(|error| error.to_string())?.0)
        } else if let (Ok(span), 8) = (text.parse::<Span>(), width) {
            Self::Number(NtpSpan::from(span).0)
        } else {
            return Err(format!(
                "`{text}` is no value for {}; write a number, 0x and octets, an address, text:… or, for a time, 2s or now+2s",
                target.name()
            ));
        };
        let fits = match &value {
            Self::Number(number) if target == Target::Tail => *number <= width as u64,
            Self::Number(number) => width >= 8 || number >> (8 * width) == 0,
            Self::Octets(octets) => octets.len() <= width,
            Self::Time(_) => true,
        };
        let why = || {
            format!(
                "`{text}` does not fit in the {} of {}",
                text::count(width, "octet"),
                target.name()
            )
        };
        fits.then_some(value).ok_or_else(why)
    }

    /// Octets of this width compare as the numbers do.
    fn octets(&self, width: usize, now: WallTime) -> Vec<u8> {
        let number = match *self {
            Self::Number(number) => number,
            Self::Time(offset) => NtpTime::from(now + offset).0,
            Self::Octets(ref octets) => {
                return octets.iter().copied().chain(std::iter::repeat(0)).take(width).collect();
            }
        };
        let mut octets: Vec<u8> =
            number.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(width).collect();
        octets.reverse();
        octets
    }
}

impl Fields {
    pub fn read(spec: &MessageSpec, table: Option<&toml::Table>) -> Result<Self, Mistake> {
        let entry = |(key, value): (&String, &toml::Value)| {
            let (target, written) = (Target::named(spec, key).at(key)?, document::scalar(value));
            let value = |text: &str| Value::read(text, target, target.widest(spec)).at(key);
            let bound = |text: &str| (!text.trim().is_empty()).then(|| value(text)).transpose();
            let wanted = match (written.strip_prefix('!'), written.split_once("..")) {
                _ if written.starts_with("text:") => Wanted::Is(value(&written)?),
                (Some(other), _) => Wanted::IsNot(value(other)?),
                (_, Some((low, high))) => Wanted::Between(bound(low)?, bound(high)?),
                _ => Wanted::Is(value(&written)?),
            };
            Ok(Entry { key: key.clone(), target, wanted, written })
        };
        table.into_iter().flatten().map(entry).collect::<Result<_, _>>().map(Self)
    }

    pub fn check_settable(&self) -> Result<(), Mistake> {
        self.0.iter().try_for_each(|entry| {
            Mistake::unless(
                matches!(entry.wanted, Wanted::Is(_)),
                &entry.key,
                "what is sent takes one value",
            )
        })
    }

    /// " with Accept 3".
    pub fn describe(&self) -> String {
        let each = self.0.iter().map(|entry| format!("{} {}", entry.target.name(), entry.written));
        if self.0.is_empty() { String::new() } else { format!(" with {}", text::list(each)) }
    }

    /// Gives the name of a field that this form of the message does not have.
    pub fn set(&self, passing: &mut Passing, now: WallTime) -> Result<(), &'static str> {
        for Entry { target, wanted, .. } in &self.0 {
            let Wanted::Is(value) = wanted else { continue };
            match (*target, value) {
                (Target::Ttl, _) => passing.ttl = value.octets(1, now)[0],
                (Target::Dscp, _) => passing.tos = value.octets(1, now)[0] << 2 | passing.tos & 3,
                (Target::Tail, Value::Octets(octets)) => passing.padding.clone_from(octets),
                (Target::Tail, _) => {
                    passing.padding.resize(u64::read(&value.octets(8, now)) as usize, 0)
                }
                (Target::Label(label), _) => {
                    let mut is_there = false;
                    for (_, range) in
                        passing.spec.ranges(passing.layout).filter(|each| each.0.label == label)
                    {
                        let Some(place) = passing.bytes.get_mut(range) else { continue };
                        place.copy_from_slice(&value.octets(place.len(), now));
                        is_there = true;
                    }
                    is_there.then_some(()).ok_or(label)?;
                }
            }
        }
        Ok(())
    }

    /// Names each field that differs, with both values.
    pub fn mismatch(&self, passing: &Passing, now: WallTime) -> Option<String> {
        let differs = |entry: &Entry| {
            let (name, found) = (entry.target.name(), entry.found(passing));
            let Some((_, shown)) = found.iter().find(|(octets, _)| !entry.accepts(octets, now))
            else {
                return found.is_empty().then(|| format!("no {name}"));
            };
            Some(format!("{name} {shown} in place of {}", entry.written))
        };
        let all: Vec<String> = self.0.iter().filter_map(differs).collect();
        (!all.is_empty()).then(|| text::list(all))
    }
}

impl Entry {
    /// The octets of each field that is meant, and how they are shown.
    fn found(&self, passing: &Passing) -> Vec<(Vec<u8>, String)> {
        let number =
            |number: usize| vec![((number as u64).to_be_bytes().to_vec(), number.to_string())];
        match (self.target, &self.wanted) {
            (Target::Ttl, _) => number(passing.ttl.into()),
            (Target::Dscp, _) => number((passing.tos >> 2).into()),
            (
                Target::Tail,
                Wanted::Is(Value::Octets(head)) | Wanted::IsNot(Value::Octets(head)),
            ) => {
                let found = &passing.padding[..head.len().min(passing.padding.len())];
                Vec::from_iter(
                    (found.len() == head.len())
                        .then(|| (found.to_vec(), format!("0x{}", hex::encode(found)))),
                )
            }
            (Target::Tail, _) => number(passing.padding.len()),
            (Target::Label(label), _) => {
                let fields =
                    passing.spec.ranges(passing.layout).filter(|each| each.0.label == label);
                let fields =
                    fields.filter_map(|(field, range)| Some((field, passing.bytes.get(range)?)));
                fields.map(|(field, octets)| (octets.to_vec(), (field.show)(octets))).collect()
            }
        }
    }

    fn accepts(&self, found: &[u8], now: WallTime) -> bool {
        let order = |value: &Value| found.cmp(&value.octets(found.len(), now));
        match &self.wanted {
            Wanted::Is(value) => order(value).is_eq(),
            Wanted::IsNot(value) => order(value).is_ne(),
            Wanted::Between(low, high) => {
                low.iter().all(|low| order(low).is_ge())
                    && high.iter().all(|high| order(high).is_le())
            }
        }
    }
}
