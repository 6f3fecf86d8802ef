//! Each speed figure beside its peer's, for the peers on PATH: `cargo bench --bench peers`, or
//! `cargo bench --bench peers -- NAME` for some. docs/performance.md has the method. All traffic
//! stays on loopback.

mod capacity;
mod offline;
mod plain;
mod probes;
mod process;
mod sessions;

use anyhow::Result;
use std::path::Path;

/// Given a folder for its files, it prints its figures.
type Comparison = fn(&Path) -> Result<()>;

const COMPARISONS: [(&str, Comparison); 9] = [
    ("dissect", offline::dissect),
    ("dissect-large", offline::dissect_large),
    ("simulator", offline::simulator),
    ("deviates", offline::deviates),
    ("reflector", probes::reflector),
    ("lateness", probes::lateness),
    ("sessions", sessions::held),
    ("load", sessions::found_by_load),
    ("udpst", capacity::udpst),
];

/// Above this, a comparison measures the machine's neighbours.
const STOLEN_SHARE: f64 = 0.05;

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
            let before = process::ticks()?;
            compare(tempfile::tempdir()?.path())?;
            let after = process::ticks()?;
            let stolen = (after.stolen - before.stolen) as f64;
            let share = stolen / (stolen + (after.worked - before.worked) as f64);
            if share > STOLEN_SHARE {
                println!("  disturbed: the hypervisor withheld {:.0}% of the time", share * 100.0);
            }
        }
    }
    Ok(())
}
