//! The files of these folders are built into the binary, so adding one has to rebuild it.

fn main() {
    println!("cargo::rerun-if-changed=scenarios");
    println!("cargo::rerun-if-changed=vectors");
}
