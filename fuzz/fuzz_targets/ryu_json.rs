#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ofprobe::fuzzing::ryu_json(bytes));
