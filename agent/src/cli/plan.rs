//! The flags of `rota plan`.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::{Args, value_parser};

use super::values::{parse_positive_share, parse_share, parse_size, parse_span};

const MAX_NODES: u64 = 1_000_000_000;
const MAX_DOMAINS: u64 = 1000;

/// A number of domains, or the size of each.
#[derive(Clone)]
pub struct DomainSizes(pub Vec<u64>);

impl DomainSizes {
    /// How many nodes they have, if each one's are given, and that is a cluster's size.
    pub fn nodes(&self) -> Option<u64> {
        Some(self.0.iter().sum()).filter(|sum| self.0.len() > 1 && (4..=MAX_NODES).contains(sum))
    }
}

impl FromStr for DomainSizes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |it: &str| it.trim().parse().ok().filter(|n| (1..=MAX_NODES).contains(n));
        let numbers: Vec<u64> = (text.split(',').map(number).collect::<Option<_>>()).ok_or(
            "write how many domains there are, such as 4, or each one's nodes, such as 5,3,3,3",
        )?;
        let count = if let [count] = numbers[..] { count } else { numbers.len() as u64 };
        if count > MAX_DOMAINS {
            return Err(format!("a plan has at most {MAX_DOMAINS} domains"));
        }
        Ok(Self(numbers))
    }
}

#[derive(Args)]
pub struct Plan {
    /// How many members the cluster has [default: the average of --trace, or the sum of --domains]
    #[arg(long, value_name = "N", required_unless_present_any = ["trace", "domains"])]
    #[arg(value_parser = value_parser!(u64).range(4..=MAX_NODES))]
    pub nodes: Option<u64>,
    /// How many organisations or zones share the nodes evenly, or each one's nodes, such as 5,3,3,3
    #[arg(long, value_name = "N[,N]...")]
    pub domains: Option<DomainSizes>,
    /// How much it stores, without the copies
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub data: u64,
    /// How long a node stays a member, on average
    #[arg(long, value_name = "DURATION", required_unless_present = "trace", value_parser = parse_span)]
    pub lifetime: Option<Duration>,
    /// The share of that time in which it is up
    #[arg(long, value_name = "SHARE", required_unless_present = "trace", value_parser = parse_positive_share)]
    pub availability: Option<f64>,
    /// Derive those two from a CSV file with the columns node, up and down; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["lifetime", "availability"])]
    pub trace: Option<PathBuf>,
    /// How long a node may be away before its data is copied elsewhere
    #[arg(long, value_name = "DURATION", default_value = "15m", value_parser = parse_span)]
    pub evict_after: Duration,
    /// How available each item has to be: 4 is 99.99%
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u8).range(1..=15))]
    pub nines: u8,
    /// The share of the nodes that are hostile, rounded up to whole nodes
    #[arg(long, value_name = "SHARE", default_value = "0.1%", value_parser = parse_share)]
    pub hostile: f64,
    /// The acceptable chance, in a year, that a group has too many of them; and the same for a committee
    #[arg(long, value_name = "SHARE", default_value = "1e-6", value_parser = parse_positive_share)]
    pub risk: f64,
    /// Draw bandwidth against availability, or with --trace against the delay, in this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}
