//! Small changes to octets that were sound, which reach deeper than random ones.

/// Places count round, so that each is within the octets.
#[derive(Debug, Clone, arbitrary::Arbitrary)]
pub enum Edit {
    Flip {
        at: u16,
        bits: u8,
    },
    Overwrite {
        at: u16,
        with: [u8; 4],
    },
    /// Zeros and ones are the edges of every number.
    Fill {
        at: u16,
        len: u8,
        with_ones: bool,
    },
    Cut {
        at: u16,
    },
    Append(Vec<u8>),
}

impl Edit {
    pub fn apply(&self, octets: &mut Vec<u8>) {
        let len = octets.len().max(1);
        let place = |at: u16| usize::from(at) % len;
        match *self {
            Self::Flip { at, bits } => {
                octets.iter_mut().skip(place(at)).take(1).for_each(|octet| *octet ^= bits)
            }
            Self::Overwrite { at, with } => {
                octets.iter_mut().skip(place(at)).zip(with).for_each(|(octet, new)| *octet = new)
            }
            Self::Fill { at, len, with_ones } => {
                let filled = octets.iter_mut().skip(place(at)).take(usize::from(len % 17));
                filled.for_each(|octet| *octet = if with_ones { 0xff } else { 0 })
            }
            Self::Cut { at } => octets.truncate(place(at)),
            Self::Append(ref more) => octets.extend(more),
        }
    }
}
