//! Each speed figure beside its peer's, for the peers on PATH: `cargo bench --bench peers`, or
//! `cargo bench --bench peers -- NAME` for some. docs/performance.md has the method. All traffic
//! stays on loopback.

mod capacity;
mod offline;
mod probes;
mod process;

use anyhow::Result;
use std::path::Path;

/// Given a folder for its files, it prints its figures.
type Comparison = fn(&Path) -> Result<()>;

const COMPARISONS: [(&str, Comparison); 8] = [
    ("dissect", offline::dissect),
    ("dissect-large", offline::dissect_large),
    ("simulator", offline::simulator),
    ("deviates", offline::deviates),
    ("reflector", probes::reflector),
    ("lateness", probes::lateness),
    ("sessions", probes::sessions),
    ("udpst", capacity::udpst),
];

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, without the flag.
    if !arguments.iter().any(|each| each == "--bench") {
        return Ok(());
    }
    let chosen: Vec<&String> = arguments.iter().filter(|each| !each.starts_with('-')).collect();
    let names = COMPARISONS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|each| !names.contains(&each.as_str())) {
        anyhow::bail!("there is no comparison `{unknown}`; there are {}", names.join(", "));
    }
    for (name, compare) in COMPARISONS {
        if chosen.is_empty() || chosen.iter().any(|each| *each == name) {
            println!("{name}");
            compare(tempfile::tempdir()?.path())?;
        }
    }
    Ok(())
}
