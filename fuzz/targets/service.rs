#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| _ = rota_fuzz::service::feed(bytes));
