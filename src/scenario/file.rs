//! The scenario file as it is written, which docs/scenarios.md describes.

use super::events::Event;
use super::hosts::HostTable;
use super::measurement::Test;
use super::script::StepTable;
use crate::conformance::{Reflection, Side, ToolPlan, TwoWay};
use crate::document::{At, Mistake};
use crate::path::{Path, Route};
use crate::time::WallTime;
use std::collections::BTreeMap;

/// The version of the format. A file without one has this.
pub const VERSION: u32 = 1;

/// A scenario of ippmspec: a measurement, the world that it runs in, and what is expected of it.
#[derive(serde::Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "ippmspec scenario")]
pub struct File {
    /// The version of this format.
    #[serde(rename = "version")]
    _version: Option<u32>,
    pub name: Option<String>,
    #[schemars(extend("enum" = crate::registry::PROTOCOLS.iter().map(|each| each.name).collect::<Vec<_>>()))]
    pub protocol: String,
    pub dialect: Option<String>,
    #[serde(default)]
    pub seed: u64,
    /// The true date at which the run begins.
    pub start: Option<WallTime>,
    /// A fault of the client or the server, from `ippmspec list faults`.
    pub fault: Option<String>,
    /// The side that the steps play.
    pub role: Option<Side>,
    #[serde(default)]
    pub test: Test,
    #[serde(default)]
    pub tool: ToolPlan,
    #[serde(default)]
    pub two_way: TwoWay,
    #[serde(default)]
    pub reflector: Reflection,
    /// client, server, second_server, and any others by a name of your choice.
    #[serde(default)]
    pub host: BTreeMap<String, HostTable>,
    #[serde(default)]
    pub path: Paths,
    #[serde(default)]
    pub event: Vec<Event>,
    #[serde(default)]
    pub step: Vec<StepTable>,
    /// Figures of the sessions, and verdicts, that the run must give.
    #[schemars(with = "Option<BTreeMap<String, serde_json::Value>>")]
    pub expect: Option<toml::Table>,
}

#[derive(Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Paths {
    /// From the client to the server.
    pub forward: Option<Path>,
    pub reverse: Option<Path>,
}

impl Paths {
    pub fn both(&self) -> Result<[Option<&Path>; 2], Mistake> {
        for (name, path) in [("path.forward", &self.forward), ("path.reverse", &self.reverse)] {
            path.iter().try_for_each(Path::validate).at(name)?;
        }
        Ok([self.forward.as_ref(), self.reverse.as_ref()])
    }

    /// These, where they are given, in place of `others`.
    pub fn over(&self, mut others: [Route; 2]) -> Result<[Route; 2], Mistake> {
        for (route, path) in others.iter_mut().zip(self.both()?) {
            path.into_iter().for_each(|path| *route = path.clone().into());
        }
        Ok(others)
    }
}

/// The JSON Schema of the format.
pub fn schema() -> schemars::Schema {
    schemars::generate::SchemaSettings::draft07().into_generator().into_root_schema_for::<File>()
}
