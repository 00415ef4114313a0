//! Writes each target's samples into a directory of its own, for the fuzzer to start from.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let root = PathBuf::from(env::args_os().nth(1).ok_or(io::Error::other("name a directory"))?);
    for target in rota_fuzz::TARGETS {
        let dir = root.join(target.name);
        fs::create_dir_all(&dir)?;
        for (number, sample) in (target.samples)().into_iter().enumerate() {
            fs::write(dir.join(format!("sample-{number}")), sample)?;
        }
    }
    Ok(())
}
