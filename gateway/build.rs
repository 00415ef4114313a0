//! Compiles the etcd protocol's description, with no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto/etcd.proto");
    let description = protox::compile(["etcd.proto"], ["proto"])?;
    Ok(tonic_prost_build::configure().bytes(".").compile_fds(description)?)
}
