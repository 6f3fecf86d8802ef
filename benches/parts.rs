//! The codecs, cryptography, observer and simulator, each alone:
//! `cargo bench --features internals --bench parts`.

use criterion::{Criterion, criterion_group, criterion_main};
use ippmspec::internals::workloads;
use std::path::Path;

fn primitives(criterion: &mut Criterion) {
    for (group, all) in [("codec", workloads::codecs()), ("crypto", workloads::cryptography())] {
        for (name, mut work) in all {
            criterion.bench_function(&format!("{group}/{name}"), |bencher| bencher.iter(&mut work));
        }
    }
}

fn observer(criterion: &mut Criterion) {
    let captures = [
        ("twamp-open.pcap", "lab.pfs"),
        ("twamp-encrypted.pcap", "lab.pfs"),
        ("owamp-open.pcap", "lab.pfs"),
        ("udpst-rfc9946-up-fixed.pcap.gz", "udpst.keys"),
    ];
    for (name, keys) in captures {
        let folder = Path::new("pcaps");
        let (capture, keys) = (folder.join(name), folder.join("keys").join(keys));
        criterion.bench_function(&format!("observer/{name}"), |bencher| {
            bencher.iter(|| assert_ne!(workloads::observe(&capture, &keys).unwrap(), 0))
        });
    }
}

fn simulator(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("simulator");
    for name in ["twamp/heavy-impairment", "owamp/heavy-impairment", "udpst/down-250mbit"] {
        let scenario = Path::new("scenarios").join(format!("{name}.toml"));
        group.sample_size(10).bench_function(name, |bencher| {
            bencher.iter(|| assert_ne!(workloads::simulate(&scenario).unwrap(), 0))
        });
    }
}

criterion_group!(parts, primitives, observer, simulator);
criterion_main!(parts);
