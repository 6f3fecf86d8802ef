//! The TOML files that users write, and how a mistake in one is shown: with its line, a caret and,
//! where a known name is close, a suggestion.

use crate::text;
use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use anyhow::Context;
use serde::de::DeserializeOwned;
use std::ops::Range;
use std::path::Path;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

#[derive(Debug, Clone)]
pub struct Document {
    pub name: String,
    pub text: String,
}

#[derive(Debug, Clone)]
enum Place {
    Nowhere,
    Span(Range<usize>),
    /// Such as `step.2.send`, with arrays counted from 0.
    Key(String),
}

#[derive(Debug, Clone)]
pub struct Mistake {
    pub message: String,
    place: Place,
}

impl Mistake {
    pub fn at(key: &str, message: impl Into<String>) -> Self {
        Self { message: message.into(), place: Place::Key(key.to_owned()) }
    }

    /// Takes the key to be one of the table `parent`.
    pub fn under(self, parent: &str) -> Self {
        match self.place {
            Place::Nowhere => Self::at(parent, self.message),
            Place::Key(key) => Self::at(&format!("{parent}.{key}"), self.message),
            Place::Span(_) => self,
        }
    }

    /// A mistake unless `holds`.
    pub fn unless(holds: bool, key: &str, message: impl Into<String>) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::at(key, message)) }
    }
}

impl From<String> for Mistake {
    fn from(message: String) -> Self {
        Self { message, place: Place::Nowhere }
    }
}

/// Serde lists every known name; one that is close says more.
impl From<toml::de::Error> for Mistake {
    fn from(error: toml::de::Error) -> Self {
        let mut message = error.message().trim().replace('\n', "; ");
        if let Some((head, known)) = message.split_once(", expected ")
            && let Some(typed) = head.strip_prefix("unknown ").and_then(|it| it.split('`').nth(1))
            && let hint = text::suggestion(typed, known.split('`').skip(1).step_by(2))
            && !hint.is_empty()
        {
            message = format!("{head}{hint}");
        }
        Self { message, place: error.span().map_or(Place::Nowhere, Place::Span) }
    }
}

/// Says which key an error is about.
pub trait At<T> {
    fn at(self, key: &str) -> Result<T, Mistake>;
}

impl<T, E: Into<Mistake>> At<T> for Result<T, E> {
    fn at(self, key: &str) -> Result<T, Mistake> {
        self.map_err(|error| error.into().under(key))
    }
}

/// A mistake, with the place in its file.
#[derive(Debug, thiserror::Error)]
#[error("{headline}")]
pub struct Located {
    headline: String,
    pub excerpt: Option<String>,
}

impl Document {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        let text = text::read_file(path).with_context(|| format!("cannot read {name}"))?;
        Ok(Self { name, text })
    }

    /// Keys are read in any letter case.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        let table = DeTable::parse(&self.text)?;
        let table = Spanned::new(table.span(), lower_table(table.into_inner())?);
        Ok(T::deserialize(toml::Deserializer::from(table))?)
    }

    /// Reads `version` first, so that a later format is named as such and not by an unknown key.
    pub fn parse_version<T: DeserializeOwned>(&self, known: u32) -> Result<T, Mistake> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: Option<u32>,
        }
        let version = self.parse::<Versioned>()?.version.unwrap_or(known);
        let why =
            format!("it has format version {version}, and this release reads version {known}");
        Mistake::unless(version == known, "version", why)?;
        self.parse()
    }

    pub fn locate(&self, Mistake { message, place }: Mistake) -> Located {
        let span = match place {
            Place::Nowhere => None,
            Place::Span(span) => Some(span),
            Place::Key(key) => DeTable::parse(&self.text)
                .ok()
                .and_then(|table| find(&DeValue::Table(table.into_inner()), &key.to_lowercase())),
        };
        let Some(span) = span.filter(|span| self.text.get(span.clone()).is_some()) else {
            return Located { headline: format!("{}: {message}", self.name), excerpt: None };
        };
        let first_line = self.text[span.clone()].lines().next().unwrap_or_default();
        let caret = AnnotationKind::Primary.span(span.start..span.start + first_line.len());
        let group = Group::with_level(Level::ERROR)
            .element(Snippet::source(&self.text).path(&self.name).annotation(caret));
        let line = text::line_of(&self.text, span.start);
        Located {
            headline: format!("{}: line {line}: {message}", self.name),
            excerpt: Some(Renderer::plain().term_width(100).render(&[group])),
        }
    }
}

fn lower_table(table: DeTable<'_>) -> Result<DeTable<'_>, Mistake> {
    let mut lowered = DeTable::new();
    for (key, value) in table {
        let (span, name) = (key.span(), key.get_ref().trim().to_lowercase());
        if lowered.insert(Spanned::new(span.clone(), name.clone().into()), lower(value)?).is_some()
        {
            let message = format!("`{name}` is given twice; letter case does not tell keys apart");
            return Err(Mistake { message, place: Place::Span(span) });
        }
    }
    Ok(lowered)
}

fn lower(value: Spanned<DeValue<'_>>) -> Result<Spanned<DeValue<'_>>, Mistake> {
    let span = value.span();
    Ok(Spanned::new(
        span,
        match value.into_inner() {
            DeValue::Table(table) => DeValue::Table(lower_table(table)?),
            DeValue::Array(all) => {
                DeValue::Array(all.into_iter().map(lower).collect::<Result<_, _>>()?)
            }
            scalar => scalar,
        },
    ))
}

/// The place of a key, or of as much of it as the file has.
fn find(value: &DeValue<'_>, key: &str) -> Option<Range<usize>> {
    let children: Vec<(String, &Spanned<DeValue<'_>>)> = match value {
        DeValue::Table(table) => {
            table.iter().map(|(name, child)| (name.get_ref().to_lowercase(), child)).collect()
        }
        DeValue::Array(all) => (0..).map(|index: usize| index.to_string()).zip(all).collect(),
        _ => return None,
    };
    children.into_iter().find_map(|(name, child)| match key.strip_prefix(&name)? {
        "" => Some(child.span()),
        rest => find(child.get_ref(), rest.strip_prefix('.')?).or(Some(child.span())),
    })
}

/// Gives a type that has `FromStr` its place in files: as a TOML string or number, so that its own
/// parser can say what is wrong with a value.
macro_rules! deserialize_by_parsing {
    ($type:ty, $description:literal) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let value = toml::Value::deserialize(deserializer)?;
                $crate::document::scalar(&value).parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "description": $description, "type": ["string", "number"] })
            }
        }
    };
}
pub(crate) use deserialize_by_parsing;

/// The same for an enumeration whose names are those of the command line, in any letter case.
macro_rules! deserialize_by_name {
    ($type:ty) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::document::named(&String::deserialize(deserializer)?)
                    .map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "enum": $crate::document::names::<Self>() })
            }
        }
    };
}
pub(crate) use deserialize_by_name;

pub fn names<T: clap::ValueEnum>() -> Vec<String> {
    let values = T::value_variants().iter().filter_map(T::to_possible_value);
    values.map(|value| value.get_name().to_owned()).collect()
}

pub fn named<T: clap::ValueEnum>(name: &str) -> Result<T, String> {
    T::from_str(&name.trim().replace('_', "-"), true).map_err(|_| {
        let known = names::<T>();
        format!("`{name}` is none of {}{}", text::list(&known), text::suggestion(name, &known))
    })
}

/// A value as it would be typed on a command line.
pub fn scalar(value: &toml::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
