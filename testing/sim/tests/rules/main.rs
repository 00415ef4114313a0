//! One story for each safety rule that takes a whole cluster to show. Most hold back the one message
//! that the rule waits for, and see that nothing goes ahead without it.

#![allow(clippy::unwrap_used)]

#[cfg(feature = "attested")]
mod attested;
mod backups;
mod clocks;
mod cold_reads;
mod disks;
mod epochs;
mod handover;
mod horizons;
mod labels;
mod large_values;
mod liars;
mod limits;
mod machines;
mod membership;
#[cfg(feature = "registers")]
mod mobile;
mod pace;
mod planning;
mod proxies;
mod read_quorums;
mod recovery;
mod revocations;
mod scale;
mod scopes;
mod seats;
mod series;
mod signatures;
mod signers;
mod slices;
mod stage;
mod suspensions;
mod tables;
mod tentative;
mod tombstones;
mod versions;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
