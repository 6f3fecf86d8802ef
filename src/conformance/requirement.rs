//! An entry of the catalogue.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// MUST, SHALL, or a definition of the wire format.
    Must,
    Should,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Must => "MUST",
            Self::Should => "SHOULD",
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Server,
    Reflector,
    Receiver,
    Client,
    Sender,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Cite {
    pub spec: &'static str,
    pub section: &'static str,
}

impl fmt::Display for Cite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} §{}", self.spec, self.section))
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Check {
    /// How a breach is recognised.
    By(&'static str),
    /// The same, for a MUST whose breach only warns; the text says why.
    WarnsBy(&'static str),
    /// Why no outside observer can test it.
    Hidden(&'static str),
}

#[derive(Debug)]
pub struct Requirement {
    pub role: Role,
    pub level: Level,
    /// With the protocol and the role, this makes the id. It never changes.
    pub name: &'static str,
    /// It applies to each dialect that has one of these specifications.
    pub cites: &'static [Cite],
    pub summary: &'static str,
    pub check: Check,
}

impl Requirement {
    pub fn id(&self, protocol: &str) -> String {
        format!("{protocol}.{}.{}", self.role, self.name)
    }

    pub fn is_checked(&self) -> bool {
        !matches!(self.check, Check::Hidden(_))
    }

    /// Whether a breach is a failure rather than a warning.
    pub fn fails(&self) -> bool {
        self.level == Level::Must && matches!(self.check, Check::By(_))
    }
}

/// Requirements are statics, and are the same if they are at the same place.
impl PartialEq for Requirement {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Declares the requirements of a role, and `ALL`, which lists them.
macro_rules! requirements {
    ($role:ident; $(
        $constant:ident = $level:ident $name:literal [$($spec:ident $section:literal),+]
        $summary:literal $check:ident $text:literal;
    )*) => {
        $(pub static $constant: $crate::conformance::Requirement = $crate::conformance::Requirement {
            role: $crate::conformance::Role::$role,
            level: $crate::conformance::Level::$level,
            name: $name,
            cites: &[$($crate::conformance::Cite { spec: $spec, section: $section }),+],
            summary: $summary,
            check: $crate::conformance::Check::$check($text),
        };)*
        pub static ALL: &[&$crate::conformance::Requirement] = &[$(&$constant),*];
    };
}
pub(crate) use requirements;
