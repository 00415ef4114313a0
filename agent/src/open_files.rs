//! The limit on open files.
//!
//! The storage engine and the packs may each keep a quarter of it open, and a node's HTTP server an eighth.
//! A gateway leaves a few for itself, and gives the rest to its callers.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// More than any command can use. macOS refuses it, and takes the second.
const WANTED: [u64; 2] = [1 << 20, 10_240];
/// With fewer, the shares leave too little for the files that a commit and a compaction hold.
pub const LEAST_FOR_A_NODE: u64 = 256;

pub fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Service managers set a soft limit of 1,024 for the sake of programs that use `select`, and expect others to raise it.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    for wanted in WANTED.map(|wanted| wanted.min(maximum.unwrap_or(u64::MAX))) {
        if wanted > limit() {
            let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
        }
    }
}

/// What to do about an error, if its text shows that the limit is the cause.
pub fn remedy(error: &str) -> Option<String> {
    error.contains(&rustix::io::Errno::MFILE.to_string()).then(|| {
        format!(
            "the process may open only {} files; raise its hard limit (`ulimit -Hn`, or systemd's LimitNOFILE)",
            limit()
        )
    })
}
