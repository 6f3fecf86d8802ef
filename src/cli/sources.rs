//! The TOML files that a command is to read: those named, or the ones built in.

use crate::document::Document;
use anyhow::{Context, Result, bail};
use include_dir::Dir;
use std::path::{Path, PathBuf};

/// Deeper folders are most likely a loop of links.
const DEEPEST_FOLDER: usize = 16;

pub fn gather(paths: &[PathBuf], built_in: &Dir<'_>) -> Result<Vec<Document>> {
    let mut sources = Vec::new();
    if paths.is_empty() {
        add_built_in(built_in, &mut sources);
        sources.sort_by(|a, b| Path::new(&a.name).cmp(Path::new(&b.name)));
    }
    for path in paths {
        let before = sources.len();
        add_path(path, 0, &mut sources)?;
        if sources.len() == before {
            bail!("{} holds no .toml file", path.display());
        }
    }
    Ok(sources)
}

fn is_toml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
}

fn add_built_in(folder: &Dir<'_>, sources: &mut Vec<Document>) {
    let files = folder.files().filter(|file| is_toml(file.path()));
    sources.extend(files.map(|file| Document {
        name: file.path().display().to_string(),
        text: String::from_utf8_lossy(file.contents()).into_owned(),
    }));
    folder.dirs().for_each(|inner| add_built_in(inner, sources));
}

fn add_path(path: &Path, depth: usize, sources: &mut Vec<Document>) -> Result<()> {
    let context = || format!("cannot read {}", path.display());
    if !path.is_dir() {
        sources.push(Document::read(path)?);
    } else if depth == DEEPEST_FOLDER {
        bail!("{} is over {DEEPEST_FOLDER} folders deep", path.display());
    } else {
        let entries =
            path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut entries: Vec<PathBuf> = entries.with_context(context)?;
        entries.sort();
        for entry in entries.iter().filter(|entry| entry.is_dir() || is_toml(entry)) {
            add_path(entry, depth + 1, sources)?;
        }
    }
    Ok(())
}
