//! The two things that anyone may ask a cluster: the proof of its service key, and its header.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::files::ClusterFile;
use rota_core::{
    Address, ClusterId, Epoch, Genesis, Header, Hello, Recipient, SignedHeader, Statement,
};
use rota_ms::ConfigMessage;
use rota_net::{Inbox, Network};
use rota_node::{Envelope, Message};
use tokio::time::{self, Interval, timeout};

use crate::failure::{Failure, Result};
use crate::files::KeyFile;

const ASK_AGAIN: Duration = Duration::from_millis(200);
/// How long the other nodes get to show a later header than the first to answer did.
const SECOND_OPINIONS: Duration = Duration::from_millis(300);
const MAX_SEEDS: usize = 64;

struct Stranger {
    network: Network,
    inbox: Inbox,
    seeds: Vec<Recipient>,
    ticks: Interval,
}

impl Stranger {
    fn new(cluster: ClusterId, seeds: &[Address]) -> Result<Self> {
        let hello = Hello { cluster, certificate: None };
        let (network, inbox) = Network::outbound(&KeyFile::generate().secret_key, &hello)
            .map_err(|error| Failure::Unavailable(format!("cannot open a UDP socket: {error}")))?;
        let seeds = seeds.iter().take(MAX_SEEDS).cloned().map(Recipient::Seed).collect();
        Ok(Self { network, inbox, seeds, ticks: time::interval(ASK_AGAIN) })
    }

    /// Asks until an answer comes that `accept` takes.
    async fn ask<T>(
        &mut self,
        question: ConfigMessage,
        accept: impl Fn(ConfigMessage) -> Option<T>,
    ) -> T {
        let question =
            Envelope { epoch: Epoch::GENESIS, message: Message::Ms(question.into()) }.encode();
        loop {
            tokio::select! {
                _ = self.ticks.tick() => self.network.send(&self.seeds, true, &question),
                frame = self.inbox.urgent.recv() => {
                    if let Ok(Envelope { message: Message::Ms(rota_ms::Message::Config(answer)), .. }) =
                        Envelope::decode(&frame.bytes)
                        && let Some(accepted) = accept(answer)
                    {
                        return accepted;
                    }
                }
            }
        }
    }

    /// The latest header that the nodes show. One may be stale, or may lie by being so.
    async fn header(&mut self, cluster: &ClusterFile) -> Header {
        let signed = |answer| {
            let ConfigMessage::Refused { absence: Some(absence), .. } = answer else { return None };
            let SignedHeader { header, signature } = absence.0;
            rota_threshold::verify(&cluster.service_key, header.digest(cluster.id), &signature)
                .then_some(header)
        };
        let fetch = || ConfigMessage::Fetch { have: None, is_partial: false };
        self.ticks.reset_immediately();
        let mut latest = self.ask(fetch(), signed).await;
        let (others, until) = (self.seeds.len() - 1, time::Instant::now() + SECOND_OPINIONS);
        for _ in 0..others {
            let Ok(header) = time::timeout_at(until, self.ask(fetch(), signed)).await else {
                break;
            };
            latest = std::cmp::max_by_key(latest, header, |header| header.epoch);
        }
        latest
    }
}

/// \[S3\] Waits for the first epoch, and believes its service key on the founders' endorsements.
pub async fn pin(
    genesis: &Genesis,
    extra_seeds: &[Address],
    limit: Duration,
) -> Result<ClusterFile> {
    let founders = genesis.founders.iter().map(|founder| &founder.address);
    pin_through(genesis, extra_seeds.iter().chain(founders).cloned().collect(), limit).await
}

/// As [`pin`], but asks only the `seeds`, of which there must be one.
pub async fn pin_through(
    genesis: &Genesis,
    seeds: Vec<Address>,
    limit: Duration,
) -> Result<ClusterFile> {
    let id = genesis.cluster();
    let mut stranger = Stranger::new(id, &seeds)?;
    let pinning = async {
        let proved = |answer| match answer {
            ConfigMessage::Origin(origin) => origin.service_key(id),
            _ => None,
        };
        let service_key = stranger.ask(ConfigMessage::FetchOrigin, proved).await;
        let first = ClusterFile::new(id, genesis.authority, service_key, Vec::new());
        let header = stranger.header(&first).await;
        let mut cluster = ClusterFile::new(id, header.authority, service_key, Vec::new());
        cluster.signers = header.extensions.signers();
        let committee = header.committee.into_iter().map(|member| member.address);
        let mut seen = BTreeSet::new();
        cluster.seeds = committee
            .chain(seeds)
            .filter(|seed| seen.insert(seed.clone()))
            .take(MAX_SEEDS)
            .collect();
        cluster
    };
    timeout(limit, pinning).await.map_err(|_| {
        let needed = genesis.settings.committee().quorum();
        Failure::Unavailable(format!(
            "timed out waiting for the cluster's first epoch; start the founders with `rota node run` (it takes \
             {needed} of the first {}), or give a live node's address with --seed",
            genesis.settings.committee().size()
        ))
    })
}

/// The latest header that the cluster's nodes show.
pub async fn header(
    cluster: &ClusterFile,
    extra_seeds: &[Address],
    limit: Duration,
) -> Result<Header> {
    let mut stranger = Stranger::new(cluster.id, &[extra_seeds, &cluster.seeds].concat())?;
    timeout(limit, stranger.header(cluster)).await.map_err(|_| {
        Failure::Unavailable(
            "timed out asking the cluster for its epoch; give a live node's address with --seed, or work \
             offline with --epoch"
                .into(),
        )
    })
}
