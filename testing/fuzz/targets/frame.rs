#![no_main]

// The scene takes longer to record than an input may.
libfuzzer_sys::fuzz_target!(init: drop(rota_fuzz::frame::samples()), |bytes: &[u8]| {
    rota_fuzz::frame::feed(bytes);
});
