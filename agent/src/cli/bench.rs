//! The flags of `rota bench`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use rota_core::Address;

use super::values::{parse_endpoint, parse_period, parse_value_size};
use super::{Connection, Consistency, Via};

#[derive(Args)]
pub struct Bench {
    /// What to do; the ycsb ones follow YCSB's mixes and distributions
    #[arg(long, value_name = "W", ignore_case = true)]
    pub workload: Workload,
    /// How many requests are under way at once
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..=16_384))]
    pub concurrency: u32,
    /// How long to measure, after loading and a tenth as long of warming up
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_period)]
    pub duration: Duration,
    /// How long each caller stays quiet before each request, from 100ms to a day
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    pub pause: Option<Duration>,
    /// When to begin, in Unix time, so that several of these processes measure the same seconds
    #[arg(long, value_name = "MILLISECONDS", hide = true)]
    pub begin_at: Option<u64>,
    /// Of each value, object or blob: bytes, or a size such as 64KiB; only a blob can be more than 1MiB
    #[arg(long, value_name = "BYTES", default_value = "256", value_parser = parse_value_size)]
    pub value_size: usize,
    /// How many keys, objects or blobs to load and choose from [default: 100000, or 16 blobs]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    pub keys: Option<u64>,
    /// The keyspace to write to, unless --etcd names a server; keys and objects have names that begin with rota-bench/
    #[arg(long, value_name = "NAME", default_value = "rota-bench")]
    pub keyspace: String,
    /// Send a kv or ycsb workload to these etcd v3 endpoints instead, with no profile
    #[arg(long, value_name = "ADDR", value_parser = parse_endpoint, conflicts_with_all = ["keyspace", "proxies"])]
    pub etcd: Vec<Address>,
    /// Send a kv or ycsb workload to rows of ten columns instead, which share the value's size; needs an admin's profile
    #[arg(long, value_name = "CONSISTENCY", ignore_case = true, conflicts_with = "etcd")]
    pub table: Option<Consistency>,
    /// Encrypt the values of a kv or ycsb workload with these keys, from `rota client key`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["etcd", "table"])]
    pub encryption_key: Option<PathBuf>,
    #[command(flatten)]
    pub via: Via,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Workload {
    KvPut,
    KvGet,
    /// Each caller updates a key of its own by compare-and-swap, as Kubernetes does; with fewer --keys than callers, they contend
    KvCas,
    ObjectPut,
    ObjectGet,
    /// The blobs stay for good
    BlobPut,
    BlobGet,
    /// Half reads, half updates
    YcsbA,
    /// 95% reads, 5% updates
    YcsbB,
    /// Only reads
    YcsbC,
    /// 95% reads of the latest keys, 5% inserts
    YcsbD,
    /// 95% scans of up to 100 keys, 5% inserts
    YcsbE,
    /// Half reads, half read-modify-writes
    YcsbF,
}
