#![no_main]

use ippmspec::internals::fuzz;

libfuzzer_sys::fuzz_target!(|input: fuzz::Message| fuzz::decoders(input));
