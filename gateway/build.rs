//! Compiles the etcd protocol's description, with no `protoc`. The JSON API reads it again at run time.

use std::path::PathBuf;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).open_files([
        "etcd.proto",
        "lock.proto",
        "election.proto",
    ])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("etcd.descriptors"), compiler.encode_file_descriptor_set())?;
    Ok(tonic_prost_build::configure().bytes(".").compile_fds(compiler.file_descriptor_set())?)
}
