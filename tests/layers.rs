//! The source keeps to the layers of docs/architecture.md.

use std::path::{Path, PathBuf};

/// Each file under src/, without its tests.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => sources(&path),
        false => {
            let text = std::fs::read_to_string(&path).unwrap();
            vec![(path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned())]
        }
    };
    paths.filter(|path| path.file_stem().unwrap() != "tests").flat_map(read).collect()
}

#[test]
fn imports_point_down_and_no_driver_names_a_protocol() {
    let page = std::fs::read_to_string("docs/architecture.md").unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| Front")).take(5);
    let layers: Vec<Vec<&str>> = rows
        .map(|row| row.split('|').nth(2).unwrap().split('`').skip(1).step_by(2).collect())
        .collect();
    let layer = |name: &str| layers.iter().position(|modules| modules.contains(&name));
    for (path, text) in sources(Path::new("src")) {
        let module = path.iter().nth(1).unwrap().to_str().unwrap().trim_end_matches(".rs");
        if ["lib", "main"].contains(&module) {
            continue;
        }
        let own = layer(module).unwrap_or_else(|| panic!("the table lacks `{module}`"));
        for rest in text.split("crate::").skip(1) {
            let is_name = |letter: char| letter.is_alphanumeric() || letter == '_';
            let named = match rest.strip_prefix('{') {
                Some(list) => list.split('}').next(),
                None => rest.split(|letter| !is_name(letter)).next(),
            };
            for used in named.unwrap().split(|letter| !is_name(letter)).filter_map(layer) {
                assert!(
                    used >= own && (own, used / 2) != (1, 1),
                    "{}: crate::{}",
                    path.display(),
                    named.unwrap()
                );
            }
        }
    }
}

#[test]
fn linux_only_calls_and_sockets_stay_where_they_belong() {
    for (path, text) in sources(Path::new("src")) {
        for (word, home) in [
            ("nix::sys::socket", "src/live/linux"),
            ("timerfd::", "src/live/linux"),
            ("bind_device", "src/live/linux"),
            ("/proc/self", "src/live/linux"),
            ("socket2::", "src/live"),
            ("unsafe {", "src/live"),
        ] {
            assert!(
                path.starts_with(home) || !text.contains(word),
                "{} has {word}",
                path.display()
            );
        }
    }
}
