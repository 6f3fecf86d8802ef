#![no_main]

use ippmspec::internals::fuzz;

libfuzzer_sys::fuzz_target!(|input: &[u8]| fuzz::capture(input));
