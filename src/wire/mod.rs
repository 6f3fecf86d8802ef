//! Fixed-size messages, declared once as a table of fields. The table gives the codec, the
//! field-by-field listing and the MBZ check. Decoders keep invalid values, since those get judged.

mod field;
mod tamper;

pub(crate) use field::newtype_fields;
pub use field::{Dscp, Field, Mbz};
pub use tamper::{Fate, Passing, Tamper};

use std::ops::Range;

/// Which of a message's forms is meant. In a shorter form a field may be cut or absent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout(pub usize);

impl Layout {
    /// The form in which every field has the width of its type.
    pub const FULL: Self = Self(0);
}

pub struct FieldSpec {
    pub label: &'static str,
    /// Octets in each layout, starting with the full one. Layouts beyond the list are full.
    pub widths: &'static [usize],
    pub mbz: bool,
    pub show: fn(&[u8]) -> String,
}

impl FieldSpec {
    #[inline]
    pub fn width(&self, layout: Layout) -> usize {
        *self.widths.get(layout.0).unwrap_or(&self.widths[0])
    }
}

pub struct MessageSpec {
    pub name: &'static str,
    pub fields: &'static [FieldSpec],
}

impl MessageSpec {
    #[inline]
    pub fn len(&self, layout: Layout) -> usize {
        self.fields.iter().map(|field| field.width(layout)).sum()
    }

    /// The fields that the layout has, each with its octets.
    pub fn ranges(&self, layout: Layout) -> impl Iterator<Item = (&FieldSpec, Range<usize>)> {
        let mut end = 0;
        self.fields.iter().filter_map(move |field| {
            let start = end;
            end += field.width(layout);
            (end > start).then_some((field, start..end))
        })
    }

    /// Describes the first MBZ field of `bytes` that is not zero.
    pub fn dirty_mbz(&self, layout: Layout, bytes: &[u8]) -> Option<String> {
        self.ranges(layout).filter(|(field, _)| field.mbz).find_map(|(_, range)| {
            let value = bytes.get(range.clone()).filter(|value| !is_zero(value))?;
            let (name, first, last) = (self.name, range.start, range.end - 1);
            Some(format!("octets {first}-{last} of {name} are {}, not zero", hex::encode(value)))
        })
    }

    /// Each field's label and value, as far as `bytes` goes.
    pub fn listing(&self, layout: Layout, bytes: &[u8]) -> Vec<(&'static str, String)> {
        let show = |(field, range): (&FieldSpec, Range<usize>)| {
            Some((field.label, (field.show)(bytes.get(range)?)))
        };
        self.ranges(layout).filter_map(show).collect()
    }
}

pub trait Message: Sized + Clone + Default {
    const SPEC: &'static MessageSpec;

    /// Octets that `bytes` lacks read as zero, so the caller checks the length.
    fn decode(layout: Layout, bytes: &[u8]) -> Self;

    fn encode(&self, layout: Layout) -> Vec<u8>;

    /// Whether the MBZ fields are zero. With a constant for the layout, it is a few loads.
    fn is_clean(layout: Layout, bytes: &[u8]) -> bool;
}

/// The IP and UDP headers of a datagram to or from this address, without options.
pub fn udp_overhead(ip: std::net::IpAddr) -> usize {
    if ip.is_ipv4() { 28 } else { 48 }
}

#[inline]
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&octet| octet == 0)
}

/// Declares a message. `[n]` after a label is the field's width in layout 1, and so on.
macro_rules! message {
    ($(#[$doc:meta])* $name:ident = $title:literal {
        $($(#[$field_doc:meta])* $field:ident: $type:ty = $label:literal $([$($width:literal),+])?,)*
    }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: <$type as $crate::wire::Field>::read(&[]),)* }
            }
        }

        impl $crate::wire::Message for $name {
            const SPEC: &'static $crate::wire::MessageSpec = &$crate::wire::MessageSpec {
                name: $title,
                fields: &[$($crate::wire::FieldSpec {
                    label: $label,
                    widths: &[<$type as $crate::wire::Field>::WIDTH $($(, $width)+)?],
                    mbz: <$type as $crate::wire::Field>::MBZ,
                    show: |bytes| {
                        $crate::wire::Field::show(&<$type as $crate::wire::Field>::read(bytes), bytes.len())
                    },
                },)*],
            };

            #[inline(always)]
            fn decode(layout: $crate::wire::Layout, mut bytes: &[u8]) -> Self {
                let mut widths = Self::SPEC.fields.iter().map(|field| field.width(layout));
                let mut next = || {
                    let (head, rest) = bytes.split_at(widths.next().unwrap_or(0).min(bytes.len()));
                    bytes = rest;
                    head
                };
                Self { $($field: $crate::wire::Field::read(next()),)* }
            }

            fn encode(&self, layout: $crate::wire::Layout) -> Vec<u8> {
                let mut bytes = Vec::with_capacity(Self::SPEC.len(layout));
                let mut widths = Self::SPEC.fields.iter().map(|field| field.width(layout));
                $(
                    let end = bytes.len() + widths.next().unwrap_or(0);
                    $crate::wire::Field::write(&self.$field, &mut bytes);
                    bytes.truncate(end);
                )*
                bytes
            }

            #[inline(always)]
            fn is_clean(layout: $crate::wire::Layout, bytes: &[u8]) -> bool {
                let mut widths = Self::SPEC.fields.iter().map(|field| field.width(layout));
                let mut end = 0;
                let mut is_next_clean = |is_mbz: bool| {
                    let start = end;
                    end += widths.next().unwrap_or(0);
                    !is_mbz || bytes.get(start..end).is_none_or($crate::wire::is_zero)
                };
                $(is_next_clean(<$type as $crate::wire::Field>::MBZ))&&*
            }
        }
    };
}
pub(crate) use message;

/// Checks a message's length in a layout, and that any octets survive decoding and encoding.
#[cfg(test)]
pub fn assert_round_trips<M: Message + PartialEq + std::fmt::Debug>(layout: Layout, len: usize) {
    use proptest::prelude::*;
    assert_eq!(M::SPEC.len(layout), len, "{}", M::SPEC.name);
    proptest!(|(bytes in proptest::collection::vec(any::<u8>(), len), cut in 0..=len)| {
        let message = M::decode(layout, &bytes);
        prop_assert_eq!(&message.encode(layout), &bytes);
        prop_assert_eq!(M::decode(layout, &message.encode(layout)), message);
        for bytes in [&bytes[..], &bytes[..cut], &vec![0; len]] {
            prop_assert_eq!(M::is_clean(layout, bytes), M::SPEC.dirty_mbz(layout, bytes).is_none());
        }
        let short = M::decode(layout, &bytes[..cut]).encode(layout);
        prop_assert!(short[..cut] == bytes[..cut] && is_zero(&short[cut..]));
    });
}
