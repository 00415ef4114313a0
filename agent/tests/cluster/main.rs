//! Rota as its operators and users meet it: real processes, real sockets and real disks.

#![allow(clippy::unwrap_used)]

#[cfg(feature = "attested")]
mod attested;
mod backup_dir;
mod backups;
mod bad_input;
mod cache;
mod ceremony;
mod certificates;
mod client;
mod crashes;
mod deprecated;
mod dev;
mod disks;
mod encryption;
mod formats;
mod hosting;
mod keyspaces;
mod kv;
mod labels;
mod load;
mod members;
mod membership;
#[cfg(target_os = "linux")]
mod moves;
mod nfs;
mod organisations;
mod overload;
mod plan;
mod refusals;
#[cfg(feature = "registers")]
mod registers;
mod rotation;
mod scopes;
mod storage;
mod suspension;
mod tables;
mod theft;
mod usage;
mod volumes;
